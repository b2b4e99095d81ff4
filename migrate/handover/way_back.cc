#include "migrate/handover/way_back.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/client_list.h"
#include "core/keys/key_writer.h"
#include "core/keys/selection.h"
#include "core/net/retry.h"
#include "migrate/apply/endpoints.h"
#include "migrate/handover/fence.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBacklogTimeout = std::chrono::seconds(5);

Status Unturnable(std::string why) { return {Code::kFailed, std::move(why)}; }

// Whether the target may have keys, where ours are, that did not come from our source.
bool MayMeetOthers(const Selection& selection, const CopyFacts& facts) {
  if (facts.folder.has_foreign_keys) return true;
  return !selection.filters_keys() &&
         std::ranges::any_of(facts.neighbours, [&](const Claim& other) {
           const Selection theirs(other.selection);
           return std::ranges::any_of(other.dbs, [&](Db db) {
             return theirs.TargetDb(db) && facts.folder.written_dbs.contains(*theirs.TargetDb(db));
           });
         });
}

Status TurnDatabases(const Selection& selection, const CopyFacts& facts,
                     config::SelectionOptions& back) {
  const bool shared = facts.folder.has_neighbours && !selection.filters_keys();
  back.db_map.clear();
  back.exclude_dbs.clear();
  for (Db db = 0; db < facts.folder.target_databases; ++db) {
    const std::vector<Db> sources = selection.SourceDbs(db);
    std::vector<Db> used;
    std::ranges::copy_if(sources, std::back_inserter(used),
                         [&](Db each) { return facts.claim.dbs.contains(each); });
    if (used.size() > 1) {
      return Unturnable(
          fmt::format("databases {} and {} are merged into database {}", used[0], used[1], db));
    }
    if (sources.empty() || (shared && !facts.folder.written_dbs.contains(db))) {
      back.exclude_dbs.push_back(db);
    } else if (const Db source = (used.empty() ? sources : used).front(); source != db) {
      back.db_map[db] = source;
    }
  }
  // Where the target has fewer databases, the source's others must not pass for copies.
  for (const auto& [db, route] : selection.DbRoutes()) {
    if (db >= facts.folder.target_databases) back.exclude_dbs.push_back(db);
  }
  return {};
}

}  // namespace

Result<config::SelectionOptions> TurnRound(const config::Options& options, const CopyFacts& facts) {
  const Selection selection(options.selection);
  if (!options.more_sources.empty())
    return Unturnable("several sources are merged into the target");
  if (selection.filters_types())
    return Unturnable("keys are chosen by their type, which a name does not tell");
  if (!selection.prefix().empty() && !selection.slots().all())
    return Unturnable("--key-prefix moves keys to other slots than those of --slots");
  if (MayMeetOthers(selection, facts))
    return Unturnable(
        "the target has keys that did not come from this source, and their writes would go back "
        "too");
  config::SelectionOptions back = options.selection;
  back.removes_prefix = !back.key_prefix.empty();
  KF_TRY(TurnDatabases(selection, facts, back));
  return back;
}

std::string EncodeSelection(const config::SelectionOptions& selection) {
  return Claim{.selection = selection}.Encode();
}

config::Options OptionsOfLeg(const config::Options& given, const SwitchFile& file, uint64_t leg,
                             bool fenced) {
  config::Options options = given;
  // So that it is not taken for a client that goes round the gateways.
  (leg % 2 == 0 ? options.source : options.target)->client_name =
      std::string(kOwnNamePrefix) + "copy";
  if (leg == 0) return options;
  const SwitchRecord record = file.record();
  options.dir = file.LegDir(leg);
  options.existing = config::Existing::kReplace;
  options.from_replicas = false;
  if (leg % 2 == 1) {
    std::swap(options.source, options.target);
    options.selection = Claim::Decode(record.selection_back).value_or(Claim()).selection;
    options.link = {.on_source_reset = given.link.on_source_reset, .timeout = given.link.timeout};
  }
  options.target->client_name = std::string(kOwnNamePrefix) + "way-back";
  if (fenced) options.target->login = HolderLogin(record.id, record.password);
  return options;
}

std::vector<config::Address> SeedsOf(const config::Options& given, const SwitchRecord& record,
                                     size_t end) {
  const SwitchRecord::End& known = record.ends.at(end);
  return Seeds(end == 0 ? *given.source : *given.target, {known.address, known.nodes});
}

Status StartBacklogs(RedisClient& servers, const std::function<void(const std::string&)>& before) {
  return servers.ForEachMaster([&](Node& master, size_t) -> Status {
    KF_ASSIGN(const resp::Info info, master.Info(""));
    if (info.Number("repl_backlog_active") == 1) return {};
    before(std::string(info.Text("run_id")));
    // A server starts its backlog as soon as it is asked for a snapshot. From 7.0 that need have no
    // keys, and the connection is closed before it comes.
    Node replica = master.CopyOn(master.loop());
    KF_TRY(replica.Send({"REPLCONF", "capa", "eof"}));
    KF_TRY(replica.Send({"REPLCONF", "rdb-filter-only", ""}));
    replica.Queue({"PSYNC", "?", "-1"});
    KF_TRY(replica.SendOutbox());
    return net::Retry(master.loop(), {Millis(1), Millis(100)}, SteadyNow() + kBacklogTimeout,
                      [&]() -> Status {
                        KF_ASSIGN(const resp::Info now, master.Info("replication"));
                        if (now.Number("repl_backlog_active") == 1) return {};
                        const std::string_view answer = replica.stream().input();
                        if (!answer.starts_with('-'))
                          return Error(Code::kRetry, "{} starts no backlog", master.name());
                        return Error(Code::kFailed, "{} refuses PSYNC: {}", master.name(),
                                     Quote(answer.substr(1, answer.find('\r') - 1)));
                      });
  });
}

Status SelectFirstDb(RedisClient& servers) {
  Requests writes(0);
  for (const ShardLayout& shard : servers.topology().shards) {
    size_t slot = 0;
    while (!shard.slots[slot]) ++slot;
    const std::string key = ScratchNameFor(static_cast<Slot>(slot), "mark");
    writes.Add(servers.Route(key), {"MULTI"});
    writes.Extend({"SET", key, ""});
    writes.Extend({"DEL", key});
    writes.Extend({"EXEC"});
  }
  return servers.Run(writes);
}

}  // namespace keyferry::migrate

#include "migrate/preflight/preconditions.h"

#include <set>

#include "core/base/crc64.h"
#include "core/client/sentinel.h"
#include "core/keys/key_scan.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/apply/wipe.h"
#include "migrate/reconcile/count_check.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

// None where INFO is forbidden.
Result<std::set<std::string>> HistoriesOf(RedisClient& servers) {
  std::set<std::string> histories;
  if (servers.version() == resp::Version()) return histories;
  for (Node* master : servers.masters()) {
    KF_ASSIGN(const resp::Info info, master->Info(""));
    histories.emplace(info.Text("run_id"));
    histories.emplace(info.Text("master_replid"));
  }
  histories.erase("");
  return histories;
}

std::string JobOf(Deployments& sides) {
  std::string facts = sides.selection().DescribeKeyFilters();
  for (const auto& [from, to] : sides.selection().DbRoutes())
    facts += fmt::format(" {}:{}", from, to);
  for (size_t i = 0; i < sides.source_count(); ++i) {
    RedisClient& source = sides.source(i);
    const std::string_view run_id = source.info().Text("run_id");
    if (!source.cluster()) facts += run_id.empty() ? source.name() : std::string(run_id);
    for (const ShardLayout& shard : source.topology().shards) facts += shard.id;
  }
  return fmt::format("{:016x}", Crc64(facts));
}

uint64_t Total(const std::map<Db, uint64_t>& counts) {
  uint64_t total = 0;
  for (const auto& [db, count] : counts) total += count;
  return total;
}

}  // namespace

Status CheckProxyOptions(const config::Options& options) {
  if (!options.target_proxy.empty() &&
      (options.existing != config::Existing::kReplace || options.expiry != config::Expiry::kAuto)) {
    return Error(Code::kUsage,
                 "a proxy cannot list its keys, so --target-proxy needs --existing replace and "
                 "--expiry auto");
  }
  return {};
}

// A server that cannot be reached at all is most likely a wrong address.
Status CheckReachable(net::Loop& loop, const std::string& role, const config::Address& address) {
  const std::string name = role + " " + address.ToString();
  auto located = LocateMaster(loop, address);
  const Status reached = located.ok() ? Node::Open(loop, *located).status() : located.status();
  return reached.temporary() ? reached.As(Code::kFailed).In(name) : reached.In(name);
}

Status CheckLoaded(RedisClient& target) {
  if (target.version() == resp::Version()) return {};
  for (Node* master : target.masters()) {
    KF_ASSIGN(const resp::Info info, master->Info("persistence"));
    if (info.Text("loading") == "1") {
      return Error(Code::kRetry, "{} is loading its data", master->name());
    }
  }
  return {};
}

Status CheckReadable(const config::Options& options, const RedisClient& source) {
  if (!options.from_replicas || !source.cluster() || source.version() >= resp::Version{7, 0}) {
    return {};
  }
  return Error(Code::kUsage,
               "--from-replicas needs Redis 7.0 or later: the replicas of {} have other "
               "deadlines than their masters",
               source.info().product());
}

Status CheckApart(Deployments& sides) {
  KF_ASSIGN(const auto of_target, HistoriesOf(sides.target()));
  std::set<std::string> of_sources;
  for (size_t i = 0; i < sides.source_count(); ++i) {
    KF_ASSIGN(const auto histories, HistoriesOf(sides.source(i)));
    for (const std::string& history : histories) {
      if (of_target.contains(history)) {
        return Error(Code::kFailed, "{} and {} are the same server, or one replicates the other",
                     sides.source(i).name(), sides.target().name());
      }
      if (!of_sources.insert(history).second) {
        return Error(Code::kFailed, "{} is the same server as another source",
                     sides.source(i).name());
      }
    }
  }
  return {};
}

Status CheckNoRival(Deployments& sides, Rivals& rivals) {
  std::vector<RedisClient*> sources;
  sources.reserve(sides.source_count());
  for (size_t i = 0; i < sides.source_count(); ++i) sources.push_back(&sides.source(i));
  rivals.SetJob(JobOf(sides));
  KF_TRY(rivals.LookAtSources(sources, true));
  KF_ASSIGN(ClaimHolders target, FindClaimHolders(sides.target()));
  rivals.SetTargets(std::move(target.ids));
  return rivals.LookAtTarget(sides.target(), Rivals::Standing::kAsking);
}

Status CheckFit(Deployments& sides, const Capabilities& capabilities) {
  for (size_t i = 0; i < sides.source_count(); ++i) {
    // What a source does not tell now is found out when it comes.
    const auto counts = CountKeys(sides.source(i));
    if (!counts.ok()) return counts.status().Is(Code::kStopped) ? counts.status() : Status();
    for (const auto& [db, count] : *counts) {
      if (const auto mapped = sides.selection().TargetDb(db))
        KF_TRY(capabilities.CheckDb(db, *mapped));
    }
  }
  KF_ASSIGN(const bool merges, sides.Merges());
  if (!merges) return {};
  KF_ASSIGN(const auto clashes, sides.FindClashes());
  return clashes.empty() ? Status() : Status(Code::kFailed, DescribeClashes(clashes));
}

Result<uint64_t> CountExistingKeys(const Selection& selection, RedisClient& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  if (!selection.shares_target()) return Total(counts);
  uint64_t count = 0;
  KF_TRY(ScanShare(selection, target, [&](KeyList& list) {
    count += list.keys.size();
    return Status();
  }));
  return count;
}

Result<bool> CheckExistingKeys(config::Existing existing, const Selection& selection,
                               const Rivals& rivals, RedisClient& target) {
  if (existing == config::Existing::kFlush) KF_TRY(rivals.CheckFlush(target));
  KF_ASSIGN(const uint64_t count, CountExistingKeys(selection, target));
  if (count == 0 || existing != config::Existing::kRefuse) return count > 0;
  return Error(Code::kFailed,
               "{} is not empty (it holds {}); use --existing replace to overwrite those that "
               "the source has too, or --existing flush to delete them all",
               target.name(), KeysInWords(count));
}

Status CheckSourceIsNoHalfCopy(const Rivals& rivals, RedisClient& source) {
  KF_ASSIGN(const std::set<std::string> ids, MigrationsOn(source));
  for (const std::string& id : ids) {
    if (rivals.RunsOnSource(id)) continue;
    return Error(Code::kFailed,
                 "{} is the target of a migration ({}) that was stopped before its cutover, so "
                 "--existing flush might replace the original with a part of its copy; check the "
                 "order of the addresses, and if it is right, run `keyferry release` on the source",
                 source.name(), id);
  }
  return {};
}

Status NoteForeignKeys(Journal& journal, RedisClient& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  KF_ASSIGN(
      journal.ownership.foreign_keys,
      ForeignKeys::Create(journal.folder.files(), journal.folder.ForeignKeysPath(), Total(counts)));
  KF_TRY(ScanShare(journal.selection, target, [&](KeyList& list) -> Status {
    for (const std::string& key : list.keys)
      KF_TRY(journal.ownership.foreign_keys->Insert(list.db, key));
    return {};
  }));
  return journal.ownership.foreign_keys->Sync();
}

}  // namespace keyferry::migrate

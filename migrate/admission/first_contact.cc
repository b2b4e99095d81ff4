#include "migrate/admission/first_contact.h"

#include <array>
#include <set>

#include "migrate/check/quick.h"
#include "migrate/watch/source_watch.h"
#include "proxy/base/crc64.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"
#include "proxy/net/sentinel.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenAttempts{200};

uint64_t Total(const std::map<Db, uint64_t>& counts) {
  uint64_t total = 0;
  for (const auto& [db, count] : counts) total += count;
  return total;
}

// None where INFO is forbidden.
Result<std::set<std::string>> HistoriesOf(Servers& servers) {
  std::set<std::string> histories;
  if (servers.version() == resp::Version()) return histories;
  for (Node* master : servers.masters()) {
    KF_ASSIGN(const resp::Info info, master->Info(""));
    if (info.Text("loading") == "1" && servers.name().starts_with("target")) {
      return Error(Code::kRetry, "{} is loading its data", master->name());
    }
    histories.emplace(info.Text("run_id"));
    histories.emplace(info.Text("master_replid"));
  }
  histories.erase("");
  return histories;
}

std::string JobOf(Sides& sides) {
  std::string facts = sides.selection().DescribeKeyFilters();
  for (const auto& [from, to] : sides.selection().DbRoutes())
    facts += fmt::format(" {}:{}", from, to);
  for (size_t i = 0; i < sides.source_count(); ++i) {
    Servers& source = sides.source(i);
    const std::string_view run_id = source.info().Text("run_id");
    if (!source.cluster()) facts += run_id.empty() ? source.name() : std::string(run_id);
    for (const ShardLayout& shard : source.topology().shards) facts += shard.id;
  }
  return fmt::format("{:016x}", Crc64(facts));
}

// The target's keys in this sidecar's slots. Those in other slots are another sidecar's.
Status ScanShare(const Shared& shared, Servers& target, const KeyListVisitor& visit) {
  return ScanKeys(target, [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return key.starts_with(kOwnPrefix) || !shared.selection.slots()[Index(SlotOf(key))];
    });
    return visit(list);
  });
}

Status NoteForeignKeys(Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  KF_ASSIGN(
      shared.foreign_keys,
      ForeignKeys::Create(shared.folder.files(), shared.folder.ForeignKeysPath(), Total(counts)));
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) -> Status {
    for (const std::string& key : list.keys) KF_TRY(shared.foreign_keys->Insert(list.db, key));
    return {};
  }));
  return shared.foreign_keys->Sync();
}

Status PrepareTarget(net::Loop& loop, Shared& shared, bool& warned) {
  KF_ASSIGN(Sides sides, Sides::Connect(loop, shared));
  if (!std::exchange(warned, true)) check::WarnOfFindings(sides, shared.options);
  KF_TRY(CheckApart(sides));
  const std::string job = JobOf(sides);
  KF_TRY(shared.CheckNoRival(sides.target(), job));
  KF_ASSIGN(const Abilities abilities, Abilities::Of(sides.target()));
  KF_TRY(CheckFit(sides, abilities));
  KF_ASSIGN(const bool keys_stay, SettleExistingKeys(shared, sides.target()));
  if (keys_stay) KF_TRY(NoteForeignKeys(shared, sides.target()));
  return shared.folder.Update([&](FolderRecord& record) {
    record.job = job;
    record.has_foreign_keys = record.target_shared = keys_stay;
    record.target_databases = abilities.databases;
    record.target_masters.clear();
  });
}

Status RecordSources(net::Loop& loop, Shared& shared, Shards& shards) {
  std::vector<Topology> topologies;
  for (size_t i = 0; i < shared.sources.size(); ++i) {
    KF_ASSIGN(const auto source, shared.ConnectSource(loop, i));
    if (shared.options.from_replicas && source->cluster() &&
        source->version() < resp::Version{7, 0}) {
      return Error(Code::kUsage,
                   "--from-replicas needs Redis 7.0 or later: the replicas of {} have other "
                   "deadlines than their masters",
                   source->info().product());
    }
    topologies.push_back(source->topology());
  }
  KF_TRY(shared.folder.Update([&](FolderRecord& record) {
    if (record.id.empty()) record.id = fmt::format("{:016x}", RandomId());
    record.sources.resize(shared.sources.size());
    for (size_t i = 0; i < shared.sources.size(); ++i)
      record.sources[i].address = shared.sources[i].ToString();
  }));
  SourceWatch watch(loop, shared, shards);
  for (size_t i = 0; i < topologies.size(); ++i) KF_TRY(watch.Adopt(i, topologies[i]));
  return {};
}

}  // namespace

// A server that cannot be reached at all is most likely a wrong address.
Status CheckReachable(net::Loop& loop, const std::string& role, const config::Address& address) {
  const std::string name = role + " " + address.ToString();
  auto located = net::Locate(loop, address);
  const Status reached =
      located.ok() ? net::Client::Connect(loop, *located).status() : located.status();
  return reached.temporary() ? reached.As(Code::kFailed).In(name) : reached.In(name);
}

Status CheckApart(Sides& sides) {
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

Status CheckFit(Sides& sides, const Abilities& abilities) {
  for (size_t i = 0; i < sides.source_count(); ++i) {
    // What a source does not tell now is found out when it comes.
    const auto counts = CountKeys(sides.source(i));
    if (!counts.ok()) return counts.status().Is(Code::kStopped) ? counts.status() : Status();
    for (const auto& [db, count] : *counts) {
      if (const auto mapped = sides.selection().TargetDb(db))
        KF_TRY(abilities.CheckDb(db, *mapped));
    }
  }
  KF_ASSIGN(const bool merges, sides.Merges());
  if (!merges) return {};
  KF_ASSIGN(const auto clashes, sides.FindClashes());
  return clashes.empty() ? Status() : Status(Code::kFailed, DescribeClashes(clashes));
}

Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  if (!shared.selection.shares_target()) return Total(counts);
  uint64_t count = 0;
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) {
    count += list.keys.size();
    return Status();
  }));
  return count;
}

Result<bool> SettleExistingKeys(const Shared& shared, Servers& target) {
  KF_ASSIGN(const uint64_t count, CountExistingKeys(shared, target));
  if (count == 0) return false;
  if (shared.options.existing == config::Existing::kReplace) return true;
  if (shared.options.existing == config::Existing::kRefuse) {
    return Error(
        Code::kFailed,
        "{} is not empty (it holds {} keys); use --existing replace to overwrite those that "
        "the source has too, or --existing flush to delete them all",
        target.name(), count);
  }
  log::Info("deleting the {} keys of {}", count, target.name());
  if (!shared.selection.shares_target()) {
    KF_TRY(target.CallEverywhere(std::array<std::string_view, 2>{"FLUSHALL", "ASYNC"}));
    return false;
  }
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) {
    Requests deletes(list.db);
    for (const std::string& key : list.keys) deletes.Add(target.Route(key), {"UNLINK", key});
    return target.Run(deletes);
  }));
  return false;
}

Status MakeFirstContact(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches) {
  const bool has_target = shared.options.target.has_value();
  // A proxy that has run before carries on whether or not its source is there.
  if (!has_target && !shards.all().empty()) return {};
  for (const config::Address& source : shared.sources)
    KF_TRY(CheckReachable(loop, "source", source));
  if (has_target) KF_TRY(CheckReachable(loop, "target", *shared.options.target));

  TargetWatch target_watch(loop, shared, shards, watches.target_facts);
  bool warned = false;
  const auto attempt = [&] {
    if (has_target) KF_TRY(PrepareTarget(loop, shared, warned));
    KF_TRY(RecordSources(loop, shared, shards));
    return has_target ? target_watch.Poll() : Status();
  };
  for (std::string told;;) {
    Status status = attempt();
    watches.first_contact.Set(status);
    if (!status.temporary()) return status;
    if (std::exchange(told, status.message()) != status.message()) log::Warn("waiting: {}", told);
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
}

}  // namespace keyferry::migrate

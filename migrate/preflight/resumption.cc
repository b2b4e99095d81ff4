#include "migrate/preflight/resumption.h"

#include <algorithm>

#include "migrate/apply/applier.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/preflight/preconditions.h"
#include "migrate/reconcile/watch/source_watch.h"
#include "migrate/reconcile/watch/target_watch.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kTimeout = std::chrono::seconds(2);

Status WrongFolder(const Journal& journal, const std::string& what) {
  return Error(Code::kFailed, "the data folder {} {}; use another --dir for a new migration",
               journal.folder.dir(), what);
}

// A database may be given a new route if the old one led nowhere, so that nothing was written.
Status CheckSameRoutes(const Journal& journal, const FolderRecord& record) {
  const auto routes = journal.selection.DbRoutes();
  const auto route = [](const std::map<Db, int64_t>& map, Db db) {
    return map.contains(db) ? map.at(db) : int64_t{db};
  };
  for (const auto* map : {&routes, &record.db_routes}) {
    for (const auto& [db, unused] : *map) {
      const int64_t old = route(record.db_routes, db);
      if (old == route(routes, db) || old >= record.target_databases) continue;
      return WrongFolder(journal, old < 0 ? fmt::format("leaves database {} out", db)
                                          : fmt::format("copies database {} to {}", db, old));
    }
  }
  return {};
}

bool IsSameSource(RedisClient& source, size_t index, const FolderRecord& record,
                  const Shards& shards) {
  return std::ranges::any_of(shards.active(), [&](Shard* shard) {
    if (shard->source != index) return false;
    const std::string& node = record.shards[shard->index].node_id;
    if (source.cluster() || !node.empty()) {
      return !node.empty() &&
             std::ranges::count(source.topology().shards, node, &ShardLayout::id) > 0;
    }
    const std::string history = shard->feed->store().view().replication_id;
    const resp::Info& info = source.info();
    return history.empty()
               ? !record.shards[shard->index].has_written
               : history == info.Text("master_replid") || history == info.Text("master_replid2");
  });
}

Result<bool> IsSameTarget(RedisClient& target, const Journal& journal, const FolderRecord& record) {
  if (target.proxy()) return false;
  for (Node* master : target.masters()) {
    const auto info = master->Info("");
    if (info.ok() && record.target_masters.contains(IdentityOf(*info))) return true;
  }
  if (target.cluster()) {
    return std::ranges::any_of(NodesOf(target.topology()), [&](const std::string& node) {
      return std::ranges::count(record.target.nodes, node) > 0;
    });
  }
  KF_ASSIGN(const Capabilities capabilities, Capabilities::Of(target));
  for (size_t shard = 0; shard < record.shards.size(); ++shard) {
    KF_ASSIGN(
        const auto checkpoint,
        MakeTransactionApplier(target, capabilities, journal.folder.ShardName(shard))->Load());
    if (checkpoint) return true;
  }
  return false;
}

}  // namespace

Status CheckSameJob(const config::Options& options, const Journal& journal,
                    const Endpoints& endpoints) {
  KF_TRY(CheckProxyOptions(options));
  const FolderRecord record = journal.folder.record();
  if (!record.shards.empty() && record.sources.size() != endpoints.sources.size()) {
    return WrongFolder(journal, fmt::format("is for {} sources", record.sources.size()));
  }
  if (record.stage == Stage::kNew) return {};
  if (!options.target) {
    return WrongFolder(journal, "belongs to a migration to " + record.target.address);
  }
  if (record.stage == Stage::kCutOver || record.stage == Stage::kDone || !record.HasTouchedTarget())
    return {};
  if (record.key_filters != journal.selection.DescribeKeyFilters()) {
    return WrongFolder(journal, "was started with " + record.key_filters);
  }
  if (record.hold != (options.expiry == config::Expiry::kHold)) {
    return WrongFolder(journal,
                       fmt::format("was started with --expiry {}", record.hold ? "hold" : "auto"));
  }
  return CheckSameRoutes(journal, record);
}

Status CheckNotCutOver(const Journal& journal) {
  const Stage stage = journal.folder.Get(&FolderRecord::stage);
  if (stage != Stage::kCutOver && stage != Stage::kDone) return {};
  return Error(Code::kFailed,
               "the migration in {} has been cut over, and replaying again would overwrite the "
               "target's new writes; use another --dir for a new migration",
               journal.folder.dir());
}

Status CheckSameSources(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
                        const Shards& shards) {
  const FolderRecord record = journal.folder.record();
  for (size_t i = 0; i < endpoints.sources.size(); ++i) {
    const std::string address = endpoints.sources[i].ToString();
    if (address == record.sources[i].address) continue;
    const auto source = endpoints.ConnectSource(loop, i, kTimeout);
    if (!source.ok() || !IsSameSource(**source, i, record, shards)) {
      return WrongFolder(journal,
                         fmt::format("belongs to another source, {}{}", record.sources[i].address,
                                     source.ok() ? "" : " (" + source.status().message() + ")"));
    }
    KF_TRY(journal.folder.Update(
        [&](FolderRecord& changed) { changed.sources[i].address = address; }));
  }
  return {};
}

Status CheckSameTarget(net::Loop& loop, const config::Options& options, Journal& journal,
                       const Endpoints& endpoints) {
  const FolderRecord record = journal.folder.record();
  const bool same_address = options.target->ToString() == record.target.address;
  const auto target = endpoints.ConnectTarget(loop, {.timeout = kTimeout});
  const auto same = target.ok() ? IsSameTarget(**target, journal, record) : target.status();
  // A target that is away for now is waited for.
  if (!same.ok()) return same_address && same.status().temporary() ? Status() : same.status();
  if (*same) {
    KF_ASSIGN(const bool has_new, NoticeOtherCheckpoints(journal, **target));
    if (!has_new) return {};
    return journal.pending_sweep.Add(
        journal.selection.slots(),
        "another migration has written to the target since the last run");
  }
  if (!same_address)
    return WrongFolder(journal, "belongs to another target, " + record.target.address);
  // In the old one's place and empty, it is the old one after a restart.
  KF_ASSIGN(const auto counts, CountKeys(**target));
  if (counts.empty() || record.target_shared || options.existing != config::Existing::kRefuse)
    return {};
  return WrongFolder(journal,
                     fmt::format("belongs to another target: {} holds keys, but not our checkpoint",
                                 record.target.address));
}

}  // namespace keyferry::migrate

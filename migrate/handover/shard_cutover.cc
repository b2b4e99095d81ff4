#include "migrate/handover/shard_cutover.h"

#include "migrate/apply/checkpoint_store.h"
#include "migrate/apply/expiry/stored_deadlines.h"
#include "migrate/apply/target_writer.h"
#include "migrate/reconcile/catch_up.h"

namespace keyferry::migrate {

namespace {

constexpr Millis kShardTimeout = std::chrono::seconds(5);

Status SetStage(Journal& journal, Stage stage) {
  return journal.folder.Update([&](FolderRecord& record) { record.stage = stage; });
}

}  // namespace

ShardCutover::~ShardCutover() {
  for (Shard* shard : shards_.active()) {
    shard->state->streams_read.Set(std::nullopt);
    shard->state->pause_is_near = false;
  }
}

Status ShardCutover::CatchUp(SteadyTime give_up, Excused excused) {
  for (Shard* shard : shards_.active()) shard->state->pause_is_near = true;
  return watches_.CatchUp(loop_, give_up, excused);
}

CutoverSteps::Activity ShardCutover::activity() {
  Activity sum;
  for (const Shard* shard : shards_.active()) {
    const Progress progress = shard->progress();
    sum.client_writes += progress.client_writes;
    sum.keys_repaired_by_deleting += progress.keys_repaired_by_deleting;
  }
  return sum;
}

Status ShardCutover::ReachMasters(SteadyTime give_up) {
  return ReachSource(loop_, shards_, Upstream::kMaster, give_up);
}

Result<CutoverSteps::Source> ShardCutover::Prepare() {
  const std::vector<Shard*> shards = shards_.active();
  Source source{std::vector<SourceMaster>(shards.size()),
                !journal_.selection.whole() || rivals_.source_shared()};
  KF_TRY(net::FanOut(loop_, shards.size()).Run([&](net::Loop& loop, size_t i) -> Status {
    Shard& shard = *shards[i];
    KF_ASSIGN(config::Address master, MasterOf(loop, shard));
    source.masters[i] = {std::move(master), shard.placement.Get().has_value(),
                         endpoints_.sources[shard.source].kind == config::Address::Kind::kSentinel};
    // So that few held deadlines are left for the pause.
    ReviewHeldRequest review;
    return shard.requests.Ask(loop, kShardTimeout, &review);
  }));
  KF_ASSIGN(target_, endpoints_.ConnectTarget(loop_));
  KF_TRY(NoticeOtherCheckpoints(journal_, *target_));
  return source;
}

Status ShardCutover::CopyAllEntriesRead() {
  if (target_->proxy() || target_->version() < resp::Version{7, 0}) return {};
  for (Shard* shard : shards_.active())
    shard->state->streams_read.With([](auto& streams) { streams.emplace(); });
  if (!journal_.folder.Get(&FolderRecord::has_consumer_groups)) return {};
  const auto copy = [&](KeyList& list) -> Status {
    std::erase_if(list.keys,
                  [&](const std::string& key) { return !journal_.selection.Includes(key); });
    for (const Db db : journal_.selection.SourceDbs(list.db)) {
      if (db == 0 || rivals_.claim().dbs.contains(db)) KF_TRY(CopyEntriesReadOf({db, list.keys}));
    }
    return {};
  };
  return ScanKeys(*target_, copy, "stream");
}

Status ShardCutover::CopyEntriesReadOf(const KeyList& streams) {
  for (size_t source = 0; source < endpoints_.sources.size(); ++source) {
    KF_ASSIGN(const auto parts, shards_.ByOwner(source, streams));
    for (const auto& [shard, keys] : parts) {
      CopyEntriesReadRequest request{{keys}};
      KF_TRY(shard->requests.Ask(loop_, kShardTimeout, &request));
    }
  }
  return {};
}

Result<KeyCounts> ShardCutover::Count(CountKeysRequest::Then then, Millis timeout) {
  return barrier().Count(journal_, *target_, timeout, then);
}

Status ShardCutover::CopyLatestEntriesRead() {
  std::vector<CopyEntriesReadRequest> requests;
  for (Shard* shard : barrier().shards()) {
    std::vector<KeyList>& lists = requests.emplace_back().streams;
    const auto streams = shard->state->streams_read.Get();
    if (!streams) continue;
    for (const auto& [db, keys] : *streams) lists.push_back({db, {keys.begin(), keys.end()}});
  }
  return barrier().Ask(kShardTimeout, requests);
}

Result<ReleaseCounts> ShardCutover::ReleaseDeadlines() {
  if (journal_.folder.Get(&FolderRecord::hold)) {
    KF_TRY(SetStage(journal_, Stage::kReleasing));
    return ReleaseWithoutIndex();
  }
  std::vector<ReleaseDeadlinesRequest> requests(barrier().shards().size());
  KF_TRY(barrier().Ask(kShardTimeout, requests));
  ReleaseCounts sum;
  for (const ReleaseDeadlinesRequest& request : requests) {
    sum.released += request.counts.released;
    sum.expired += request.counts.expired;
  }
  return sum;
}

// With every deadline held there is no index. Where others may hold some too, ours go by name.
Result<ReleaseCounts> ShardCutover::ReleaseWithoutIndex() {
  const Ownership& ownership = journal_.ownership;
  if (ownership.inherited || std::ranges::all_of(ownership.databases(), [&](Db db) {
        return ownership.HasOnlyOursIn(db);
      })) {
    return ReleaseByScan(*target_, [&](Db db, std::string_view key) -> Result<bool> {
      KF_ASSIGN(const Owner owner, ownership.OwnerOf(db, key, Ownership::Cause::kOperator));
      return owner == Owner::kUs;
    });
  }
  ReleaseCounts counts;
  const auto release = [&](KeyList& list) -> Status {
    KeyList ours{journal_.selection.Mapped(list.db)};
    for (std::string& key : list.keys) {
      KF_ASSIGN(const Owner owner, ownership.OwnerOf(ours.db, key));
      if (owner != Owner::kOthers) ours.keys.push_back(std::move(key));
    }
    return ReleaseKeys(*target_, ours, counts);
  };
  for (Shard* shard : shards_.all()) {
    const Status released = shard->state->ForEachOwnedKey(loop_, std::nullopt, release);
    // A shard that left in the middle of a snapshot will never have a whole one.
    if (!shard->retired || !released.temporary()) KF_TRY(released);
  }
  return counts;
}

Status ShardCutover::Undo() {
  Status held = HoldAgain(journal_);
  barrier_.reset();
  return held;
}

Status ShardCutover::Commit() { return SetStage(journal_, Stage::kCutOver); }

Status ShardCutover::Finish() {
  std::vector<FinishRequest> requests(barrier().shards().size());
  return barrier().Ask(kShardTimeout, requests);
}

Status ShardCutover::RecordFinished() { return SetStage(journal_, Stage::kDone); }

// In auto mode there is nothing to do: a release enters each deadline in the index.
Status HoldAgain(Journal& journal) {
  if (journal.folder.Get(&FolderRecord::stage) != Stage::kReleasing) return {};
  KF_TRY(journal.pending_sweep.Add(journal.selection.slots(),
                                   "a cutover released deadlines and was called off"));
  return SetStage(journal, Stage::kRunning);
}

Status FinishCutover(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
                     Shards& shards) {
  for (Shard* shard : shards.all()) {
    KF_ASSIGN(const auto writer, TargetWriter::Connect(loop, endpoints, *shard->state));
    KF_TRY(writer->RemoveBookkeeping(*shard->state));
  }
  return SetStage(journal, Stage::kDone);
}

}  // namespace keyferry::migrate

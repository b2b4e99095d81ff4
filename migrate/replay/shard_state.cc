#include "migrate/replay/shard_state.h"

#include "migrate/keys/key_writer.h"
#include "migrate/replay/skip.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

Holding HoldingOf(const config::Options& options) {
  if (!options.target_proxy.empty()) return Holding::kNone;
  return options.expiry == config::Expiry::kHold ? Holding::kAll : Holding::kNear;
}

}  // namespace

ShardState::ShardState(Shared& common, size_t shard, link::Feed& source,
                       Deadlines index_of_deadlines, Doubts open_doubts, Inventory listed,
                       KeyLog names)
    : shared(common),
      index(shard),
      feed(source),
      slots(record().slots),
      deadlines(std::move(index_of_deadlines)),
      doubts(std::move(open_doubts)),
      inventory(std::move(listed)),
      owned_keys(common.folder, shard, source.store(), std::move(names)),
      name_(common.ShardName(shard)) {}

Result<std::unique_ptr<ShardState>> ShardState::Open(Shared& shared, size_t index,
                                                     link::Feed& feed) {
  io::FileSystem& files = shared.folder.files();
  const std::string dir = shared.folder.ShardDir(index) + "/journal";
  KF_ASSIGN(auto deadlines,
            Deadlines::Open(files, dir, shared.target_clock, HoldingOf(shared.options)));
  KF_ASSIGN(auto doubts, Doubts::Load(files, dir + "/doubts"));
  KF_ASSIGN(auto names, KeyLog::Reopen(files, dir + "/owned"));
  KF_ASSIGN(auto inventory, Inventory::Open(files, dir + "/inventory"));
  std::unique_ptr<ShardState> shard(new ShardState(shared, index, feed, std::move(deadlines),
                                                   std::move(doubts), std::move(inventory),
                                                   std::move(names)));
  KF_TRY(shard->CheckInventory());
  return shard;
}

Status ShardState::CheckInventory() {
  const std::optional<Inventory::Entry>& last = inventory.last();
  if (last) applied_ = last->applied;
  const FolderRecord folder = shared.folder.record();
  if (!folder.shards[index].has_written || folder.stage >= Stage::kCutOver) return {};
  const ForeignKeys* foreign = shared.ownership.foreign_keys.get();
  // A power loss may take the table's last erasures, and the sweep after it makes them again.
  if (last && foreign != nullptr && foreign->erasures() < last->erasures &&
      !shared.unsettled.any()) {
    return foreign->Damaged();
  }
  // A lone target has the checkpoint, which shows a folder that has gone back in time.
  const bool restored = inventory.copied() && !folder.target.nodes.empty();
  if (last && last->seal == deadlines.seal() + doubts.seal() && !restored) return {};
  return Unsettle(journal_dir() + " is not as it was last written");
}

Status ShardState::WriteInventory() {
  const ForeignKeys* foreign = shared.ownership.foreign_keys.get();
  return inventory.Write(
      {deadlines.seal() + doubts.seal(), foreign != nullptr ? foreign->erasures() : 0, applied_});
}

Status ShardState::UseAnotherDb(Db db) {
  KF_TRY(shared.ownership.UseDb(shared.selection.Mapped(db)));
  last_db_ = db;
  return {};
}

Status ShardState::NoteLibrary(std::string_view name) {
  return shared.folder.Update(
      [&](FolderRecord& record) { record.shards[index].libraries.emplace(Printable(name)); });
}

Status ShardState::ForEachOwnedKey(net::Loop& loop, std::optional<Offset> until,
                                   const KeyListVisitor& visit) {
  const std::set<Db> swapped = shared.folder.Get(&FolderRecord::swapped_dbs);
  return owned_keys.ForEach(loop, until, [&](KeyList& list) -> Status {
    std::erase_if(list.keys,
                  [&](const std::string& key) { return !shared.selection.Includes(key); });
    for (const Db db : swapped.contains(list.db) ? swapped : std::set{list.db}) {
      KeyList in_db{db, list.keys};
      if (!in_db.keys.empty() && shared.selection.TargetDb(db)) KF_TRY(visit(in_db));
    }
    return {};
  });
}

Status ShardState::Skip(const std::string& what) {
  return progress.With(
      [&](Progress& p) { return SkipUnsupported(shared.options, what, p.skipped); });
}

Result<std::string> ShardState::ScratchName(Db db, std::string_view key, bool in_its_slot) {
  const std::string scratch =
      ScratchNameFor(in_its_slot ? shared.selection.TargetSlot(key) : SlotOf("0"), name_);
  KF_TRY(shared.folder.Update([&](FolderRecord& record) {
    record.shards[index].scratch_db = shared.selection.Mapped(db);
    record.shards[index].scratch_key = scratch;
  }));
  return scratch;
}

Status ShardState::Unsettle(const std::string& why) { return shared.unsettled.Add(slots, why); }

Status ShardState::FlushJournal() {
  KF_TRY(deadlines.Flush());
  KF_TRY(Forgive(doubts.Flush()));
  // A key that we came too late for may expire on the target until it has been repaired.
  const bool late = deadlines.TakeLate();
  if (late) late_since_ = SteadyNow();
  progress.With([&](Progress& p) {
    p.keys_in_doubt = doubts.count();
    p.oldest_doubt = doubts.oldest();
    if (late_since_) p.late = SteadyNow();
  });
  if (!late && doubts.oldest().value_or(SteadyTime::max()) > late_since_) late_since_.reset();
  return WriteInventory();
}

Status ShardState::Forgive(const Status& status) {
  if (!status.Is(Code::kDamaged)) return status;
  KF_TRY(Unsettle(status.message()));
  return doubts.Clear();
}

void ShardState::SetObstacle(const Status& obstacle) {
  const Status before =
      progress.With([&](Progress& p) { return std::exchange(p.obstacle, obstacle); });
  if (before.message() == obstacle.message()) return;
  if (obstacle.ok()) {
    log::Info("shard {}: the replay goes on", index);
  } else {
    log::Warn("shard {}: waiting: {}", index, obstacle.message());
  }
  shared.progress.Notify();
}

Status ShardState::SetApplied(std::optional<StreamPoint> point) {
  applied_ = point.value_or(StreamPoint());
  KF_TRY(FlushJournal());
  feed.store().SetApplied(point);
  progress.With([&](Progress& p) { p.applied = point; });
  shared.progress.Notify();
  return {};
}

}  // namespace keyferry::migrate

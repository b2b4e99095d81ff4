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
                       Deadlines index_of_deadlines, Doubts open_doubts, KeyLog names)
    : shared(common),
      index(shard),
      feed(source),
      slots(record().slots),
      deadlines(std::move(index_of_deadlines)),
      doubts(std::move(open_doubts)),
      owned_keys(common.folder.files(), source.store(), std::move(names)),
      name_(common.ShardName(shard)) {}

Result<std::unique_ptr<ShardState>> ShardState::Open(Shared& shared, size_t index,
                                                     link::Feed& feed) {
  io::FileSystem& files = shared.folder.files();
  const std::string dir = shared.folder.ShardDir(index) + "/journal";
  KF_ASSIGN(auto deadlines,
            Deadlines::Open(files, dir, shared.target_clock, HoldingOf(shared.options)));
  KF_ASSIGN(auto doubts, Doubts::Load(files, dir + "/doubts"));
  KF_ASSIGN(auto names, KeyLog::Reopen(files, dir + "/owned"));
  return std::unique_ptr<ShardState>(new ShardState(shared, index, feed, std::move(deadlines),
                                                    std::move(doubts), std::move(names)));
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
  progress.With([&](Progress& p) {
    p.keys_in_doubt = doubts.count();
    p.oldest_doubt = doubts.oldest();
  });
  return {};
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

void ShardState::SetApplied(std::optional<StreamPoint> point) {
  feed.store().SetApplied(point);
  progress.With([&](Progress& p) { p.applied = point; });
  shared.progress.Notify();
}

}  // namespace keyferry::migrate

#include "migrate/apply/shard_state.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/keys/key_writer.h"
#include "migrate/apply/unsupported.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kDoubtsNamed = 3;
// Their repair takes about a second.
constexpr uint64_t kDoubtsInAPause = 16384;
constexpr uint64_t kBulkInAPause = 32 << 20;

Holding HoldingOf(const config::Options& options) {
  if (!options.target_proxy.empty()) return Holding::kNone;
  return options.expiry == config::Expiry::kHold ? Holding::kAll : Holding::kNear;
}

}  // namespace

std::string Progress::DescribeDoubts(size_t shard) const {
  const auto age =
      std::chrono::floor<std::chrono::seconds>(Since(oldest_doubt.value_or(SteadyNow())));
  return fmt::format("shard {} has had {} in doubt for up to {} s, starting with {}{}", shard,
                     KeysInWords(keys_in_doubt), age.count(), first_in_doubt,
                     repair_awaits.empty() || !has_bulky_doubts
                         ? ""
                         : "; the repair of large keys waits for " + repair_awaits);
}

ShardState::ShardState(Journal& whole, size_t shard, aof::Store& aof, bool skips,
                       net::Notifier& notifier, DeadlineIndex index_of_deadlines,
                       Doubts open_doubts, Inventory listed, KeyLog names)
    : journal(whole),
      index(shard),
      store(aof),
      skips_unsupported(skips),
      changes(notifier),
      slots(record().slots),
      deadlines(std::move(index_of_deadlines)),
      doubts(std::move(open_doubts)),
      inventory(std::move(listed)),
      owned_keys(whole.folder, shard, aof, std::move(names)),
      name_(whole.folder.ShardName(shard)) {}

Result<std::unique_ptr<ShardState>> ShardState::Open(Journal& journal, size_t index,
                                                     aof::Store& store,
                                                     const config::Options& options,
                                                     const TargetClock& clock,
                                                     net::Notifier& changes) {
  io::FileSystem& files = journal.folder.files();
  const std::string dir = journal.folder.ShardDir(index) + "/journal";
  KF_ASSIGN(auto deadlines, DeadlineIndex::Open(files, dir, clock, HoldingOf(options)));
  KF_ASSIGN(auto doubts, Doubts::Load(files, dir + "/doubts"));
  KF_ASSIGN(auto names, KeyLog::Reopen(files, dir + "/owned"));
  KF_ASSIGN(auto inventory, Inventory::Open(files, dir + "/inventory"));
  std::unique_ptr<ShardState> shard(new ShardState(journal, index, store, options.skip_unsupported,
                                                   changes, std::move(deadlines), std::move(doubts),
                                                   std::move(inventory), std::move(names)));
  KF_TRY(shard->CheckInventory());
  return shard;
}

Status ShardState::CheckInventory() {
  const std::optional<Inventory::Entry>& last = inventory.last();
  if (last) applied_ = last->applied;
  const FolderRecord folder = journal.folder.record();
  if (!folder.shards[index].has_written || folder.stage >= Stage::kCutOver) return {};
  const ForeignKeys* foreign = journal.ownership.foreign_keys.get();
  // A power loss may take the table's last erasures, and the sweep after it makes them again.
  if (last && foreign != nullptr && foreign->erasures() < last->erasures &&
      !journal.pending_sweep.any()) {
    return foreign->Damaged();
  }
  // A lone target has the checkpoint, which shows a folder that has gone back in time.
  const bool restored = inventory.copied() && !folder.target.nodes.empty();
  if (last && last->seal == deadlines.seal() + doubts.seal() && !restored) return {};
  return RequestSweep(journal_dir() + " is not as it was last written");
}

Status ShardState::WriteInventory() {
  const ForeignKeys* foreign = journal.ownership.foreign_keys.get();
  return inventory.Write(
      {deadlines.seal() + doubts.seal(), foreign != nullptr ? foreign->erasures() : 0, applied_});
}

Status ShardState::UseAnotherDb(Db db) {
  KF_TRY(journal.ownership.UseDb(journal.selection.Mapped(db)));
  last_db_ = db;
  return {};
}

Status ShardState::NoteLibrary(std::string_view name) {
  return journal.folder.Update(
      [&](FolderRecord& record) { record.shards[index].libraries.emplace(Printable(name)); });
}

Status ShardState::ForEachOwnedKey(net::Loop& loop, std::optional<Offset> until,
                                   const KeyListVisitor& visit) {
  const std::set<Db> swapped = journal.folder.Get(&FolderRecord::swapped_dbs);
  return owned_keys.ForEach(loop, until, [&](KeyList& list) -> Status {
    std::erase_if(list.keys,
                  [&](const std::string& key) { return !journal.selection.Includes(key); });
    for (const Db db : swapped.contains(list.db) ? swapped : std::set{list.db}) {
      KeyList in_db{db, list.keys};
      if (!in_db.keys.empty() && journal.selection.TargetDb(db)) KF_TRY(visit(in_db));
    }
    return {};
  });
}

Status ShardState::Skip(const std::string& what) {
  return progress.With([&](Progress& p) {
    KF_TRY(SkipUnsupported(skips_unsupported, what, p.skipped));
    if (p.skipped <= kSkipsNamed) p.first_skipped.push_back(what);
    return Status();
  });
}

Result<std::string> ShardState::ScratchName(Db db, std::string_view key, bool in_its_slot) {
  const std::string scratch =
      ScratchNameFor(in_its_slot ? journal.selection.TargetSlot(key) : SlotOf("0"), name_);
  KF_TRY(NoteScratchKey(db, scratch));
  return scratch;
}

Status ShardState::NoteScratchKey(Db db, const std::string& name) {
  return journal.folder.Update([&](FolderRecord& record) {
    record.shards[index].scratch_db = journal.selection.Mapped(db);
    record.shards[index].scratch_key = name;
  });
}

Status ShardState::RequestSweep(const std::string& why) {
  return journal.pending_sweep.Add(slots, why);
}

Status ShardState::FlushJournal() {
  KF_TRY(deadlines.Flush());
  KF_TRY(RecoverJournal(doubts.Flush()));
  // A key that we came too late for may expire on the target until it has been repaired.
  const bool late = deadlines.TakeLate();
  if (late) late_since_ = SteadyNow();
  progress.With([&](Progress& p) {
    p.has_bulky_doubts = doubts.bulky() > 0;
    p.doubts_fit_a_pause = !repairs_fail && DoubtsFitAPause();
    p.keys_in_doubt = doubts.count();
    p.oldest_doubt = doubts.oldest();
    if (late_since_) p.late = SteadyNow();
  });
  if (!late && doubts.oldest().value_or(SteadyTime::max()) > late_since_) late_since_.reset();
  return WriteInventory();
}

bool ShardState::DoubtsFitAPause() const {
  return !doubts.spilled() && doubts.count() <= kDoubtsInAPause && doubts.bulk() <= kBulkInAPause;
}

void ShardState::DescribeDoubts() {
  std::string first;
  size_t named = 0;
  for (auto each = doubts.all().begin(); each != doubts.all().end() && named < kDoubtsNamed;
       ++each) {
    const Doubts::Open& open = each->second;
    first += fmt::format("{}{} in db {} ({})", named++ == 0 ? "" : ", ", Quote(open.key), open.db,
                         Describe(open.why));
  }
  progress.With([&](Progress& p) {
    p.first_in_doubt = std::move(first);
    p.doubts_fit_a_pause = !repairs_fail && DoubtsFitAPause();
  });
}

Status ShardState::RecoverJournal(const Status& status) {
  if (!status.Is(Code::kDamaged)) return status;
  KF_TRY(RequestSweep(status.message()));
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
  changes.Notify();
}

Status ShardState::SetApplied(std::optional<StreamPoint> point) {
  applied_ = point.value_or(StreamPoint());
  KF_TRY(FlushJournal());
  store.SetApplied(point);
  progress.With([&](Progress& p) { p.applied = point; });
  changes.Notify();
  return {};
}

}  // namespace keyferry::migrate

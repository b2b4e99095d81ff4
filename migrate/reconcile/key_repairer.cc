#include "migrate/reconcile/key_repairer.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "migrate/apply/expiry/stored_deadlines.h"

namespace keyferry::migrate {
namespace {

using Parts = KeyReader::Parts;

constexpr size_t kDoubtsPerRound = 1024;
// Longer than a healthy replica lags its master.
constexpr Millis kBeforeSecondLook{500};

// Attempts on bulky keys that come to nothing take at most a tenth of the time.
constexpr int kRestPerAttempt = 9;
constexpr Millis kShortestRest{100};
// Stands for the size of a key that no pause can help with.
constexpr uint64_t kBeyondPages = uint64_t{1} << 40;

Status SlotsAreMoving() { return {Code::kRetry, "slots are moving on the source"}; }

bool FitsOneRead(const SizedKeys& keys) { return keys.large.empty() && keys.small.size() <= 1; }

}  // namespace

Result<bool> KeyRepairer::RepairSome() {
  KF_ASSIGN(const bool small, RepairSmall());
  const Millis rest = LeftToThePause() ? std::min(bulky_rest_, kShortestRest) : bulky_rest_;
  const bool due = Since(bulky_tried_) >= rest || (awaits_fork_ && WhyNoFork() == nullptr);
  if (shard_.doubts.bulky() == 0 || !due) return small;
  awaits_fork_ = false;
  KF_ASSIGN(const bool bulky, RepairBulky());
  return small || bulky;
}

// Marks the large ones as bulky.
Result<SizedKeys> KeyRepairer::Measure(KeyList list) {
  const Db db = list.db;
  KF_ASSIGN(RedisClient * source, source_.Connection());
  KF_ASSIGN(SizedKeys sized, SplitBySize(*source, std::move(list)));
  for (const auto& [key, bytes] : sized.large) shard_.doubts.NoteBulk(db, key, bytes);
  return sized;
}

// A round has one portion of keys and one ring, so that the guard has its turn.
Result<bool> KeyRepairer::RepairSmall() {
  const std::vector<Doubts::Open> next = shard_.doubts.Next(kDoubtsPerRound);
  if (next.empty()) return false;
  const Db db = next.front().db;
  KeyList values{db};
  KeyList deadlines{db};
  for (const Doubts::Open& open : next) {
    if (open.doubt == Doubt::kSecondLook && Since(open.since) < kBeforeSecondLook) continue;
    (open.doubt == Doubt::kDeadline ? deadlines : values).keys.push_back(open.key);
  }
  if (!deadlines.keys.empty()) KF_TRY(CorrectDeadlines(deadlines));
  if (values.keys.empty()) return !deadlines.keys.empty();

  KeyList ring{db, shard_.doubts.Origin(db, values.keys.front())};
  if (ring.keys.size() == 1) ring.keys.clear();
  std::erase_if(values.keys,
                [&](const auto& key) { return std::ranges::binary_search(ring.keys, key); });
  KF_ASSIGN(const SizedKeys portions, Measure(values));
  if (!portions.small.empty())
    KF_TRY(Overwrite(portions.small.front(), {Parts::kValueAndDeadline}));
  KF_ASSIGN(const SizedKeys linked, Measure(ring));
  if (FitsOneRead(linked)) {
    if (!ring.keys.empty())
      KF_TRY(Overwrite(ring, {Parts::kValueAndDeadline, false, /*together=*/true}));
    return true;
  }
  for (const KeyList& portion : linked.small) {
    for (const std::string& key : portion.keys)
      shard_.doubts.NoteBulk(db, key, SizedKeys::kPortionBytes / portion.keys.size());
  }
  return true;
}

bool KeyRepairer::LeftToThePause() const {
  return shard_.pause_is_near && shard_.DoubtsFitAPause();
}

Result<bool> KeyRepairer::RepairBulky() {
  size_t skip = bulky_turn_++ % shard_.doubts.bulky();
  const Doubts::Open open = std::ranges::find_if(shard_.doubts.all(), [&](const auto& each) {
                              return each.second.bulk && skip-- == 0;
                            })->second;
  const KeyList ring{open.db, shard_.doubts.Origin(open.db, open.key)};
  const SteadyTime began = SteadyNow();
  Result<bool> repaired = open.bulk < kBeyondPages ? RepairWithoutFork(ring) : false;
  // One write may be chance, and a fork costs the source more than a second try.
  if (repaired.ok() && !*repaired && shard_.doubts.bulk() < kBeyondPages)
    repaired = RepairWithoutFork(ring);
  if (repaired.ok() && !*repaired && !large_.has_snapshots() && !LeftToThePause()) {
    if (!std::exchange(warned_of_dumps_, true)) {
      log::Warn(
          "shard {}: this source gives no snapshot to read large keys from, so it has to DUMP {}",
          shard_.index, Quote(open.key));
    }
    const Status dumped = Overwrite(ring, {Parts::kValueAndDeadline, true, /*together=*/true});
    repaired = dumped.ok() ? Result(true) : dumped;
    bulky_rest_ = kRestPerAttempt * Since(began);
  } else {
    // An error has a pause of its own.
    const bool in_vain = repaired.ok() && !*repaired;
    bulky_rest_ = in_vain ? std::max(kShortestRest, kRestPerAttempt * Since(began)) : Millis(0);
  }
  bulky_tried_ = SteadyNow();
  return repaired.ok() && !*repaired && !LeftToThePause() ? RepairFromSnapshot() : repaired;
}

Result<bool> KeyRepairer::RepairWithoutFork(const KeyList& ring) {
  KF_ASSIGN(const SizedKeys sized, Measure(ring));
  KeyList large{ring.db};
  for (const auto& each : sized.large) large.keys.push_back(each.key);
  if (!large.keys.empty()) {
    KF_ASSIGN(const auto paging,
              large_.InPages(large, [&](KeysAtOffset& read) { return OverwriteAt(read); }));
    for (const std::string& key : large.keys) {
      if (paging == LargeKeyReader::Paging::kWrongKind)
        shard_.doubts.NoteBulk(ring.db, key, kBeyondPages);
    }
    if (paging != LargeKeyReader::Paging::kRead) return false;
  }
  for (const KeyList& portion : sized.small)
    KF_TRY(Overwrite(portion, {Parts::kValueAndDeadline, false, /*together=*/true}));
  // If they were read at several offsets, a command may have passed the doubt on in between.
  return FitsOneRead(sized) || std::ranges::none_of(ring.keys, [&](const std::string& key) {
           return shard_.doubts.Find(ring.db, key) == Doubt::kValue;
         });
}

// What a snapshot has to wait for; null if nothing.
const char* KeyRepairer::WhyNoFork() const {
  // While keys are being checked, any of them passes on a doubt.
  if (shard_.journal.pending_sweep.any() && !shard_.doubts.spilled())
    return "the check of all keys to end";
  if (shard_.fork_pace.ForRepair() > Millis(0))
    return "the next snapshot of the source, since those are spaced out";
  return nullptr;
}

// Of every key in doubt, and so of all that could pass a doubt back.
Result<bool> KeyRepairer::RepairFromSnapshot() {
  if (const char* awaited = WhyNoFork()) {
    shard_.progress.With([&](Progress& progress) { progress.repair_awaits = awaited; });
    awaits_fork_ = true;
    return false;
  }
  const auto in_doubt = [this] {
    std::map<Db, KeyList> by_db;
    for (const auto& [since, open] : shard_.doubts.all()) by_db[open.db].keys.push_back(open.key);
    std::vector<KeyList> lists;
    lists.reserve(by_db.size());
    for (auto& [db, list] : by_db) lists.push_back({db, std::move(list.keys)});
    return lists;
  };
  bulky_rest_ = Millis(0);
  return large_.FromSnapshot({in_doubt, [this] { return !LeftToThePause(); }},
                             [&](KeysAtOffset& read) -> Status {
                               KF_TRY(OverwriteAt(read));
                               return AskWhetherMoved(read.list);
                             });
}

// A snapshot does not show that a slot has moved on since. Reading the deadlines does.
Status KeyRepairer::AskWhetherMoved(const KeyList& list) {
  if (!shard_.in_cluster()) return {};
  for (const std::string& key : list.keys)
    KF_TRY(shard_.doubts.Add(list.db, key, Doubt::kDeadline, Suspicion::kChecked));
  return {};
}

Status KeyRepairer::CorrectDeadlines(const KeyList& list) {
  return source_.AtOffsets(list, {Parts::kDeadline}, [&](const KeysAtOffset& read) {
    WritePipeline writes(target_, shard_.journal.selection);
    KF_TRY(writes.Use(list.db));
    for (size_t i = 0; i < read.states.size(); ++i) {
      // A key that is missing is about to be deleted by the stream, whatever its deadline.
      if (const auto& deadline = read.states[i].deadline)
        KF_TRY(writer_.WriteDeadline(writes, {list.db, read.list.keys[i]}, *deadline));
    }
    KF_TRY(writes.Flush());
    for (const std::string& key : read.list.keys)
      shard_.doubts.Resolve(list.db, key, Doubt::kDeadline);
    return Status();
  });
}

Status KeyRepairer::Overwrite(const KeyList& list, SourceReader::Reading reading) {
  return source_.AtOffsets(list, reading,
                           [&](const KeysAtOffset& read) { return OverwriteAt(read); });
}

Status KeyRepairer::OverwriteAt(const KeysAtOffset& read) {
  const auto& [db, keys] = read.list;
  WritePipeline writes(target_, shard_.journal.selection);
  KF_TRY(writes.Use(db));
  for (size_t i = 0; i < keys.size(); ++i) KF_TRY(Write(writes, db, keys[i], read.states[i]));
  KF_TRY(writes.Flush());
  for (size_t i = 0; i < keys.size(); ++i) {
    // A replica hides a key that has expired by its clock, though a renewal may be on its way.
    const bool look_again = read.from_replica && !read.states[i].exists &&
                            shard_.doubts.Find(db, keys[i]) != Doubt::kSecondLook &&
                            !shard_.doubts.spilled();
    shard_.doubts.Resolve(db, keys[i], Doubt::kValue);
    if (look_again)
      KF_TRY(shard_.doubts.Add(db, keys[i], Doubt::kSecondLook, Suspicion::kHiddenByReplica));
  }
  return {};
}

Status KeyRepairer::Write(WritePipeline& writes, Db db, const std::string& key,
                          const KeyState& state) {
  const Ownership& ownership = shard_.journal.ownership;
  const Db target_db = shard_.journal.selection.Mapped(db);
  if (state.exists) {
    KF_TRY(shard_.UseDb(db));
    KF_TRY(ownership.TakeOver(target_db, key));
  } else {
    // A command may name a key that the source does not have, and the target had before us.
    KF_ASSIGN(const bool foreign, ownership.IsForeign(target_db, key));
    if (foreign) return {};
  }
  shard_.progress.With([&](Progress& progress) {
    ++progress.keys_repaired;
    progress.keys_repaired_by_deleting += state.exists ? 0 : 1;
  });
  KF_TRY(writer_.Write(writes, db, key, state));
  return writes.SendIfFull();
}

Status KeyRepairer::Check(CheckKeysRequest& request) {
  if (request.large && (request.reindex || large_.has_snapshots())) return CheckLarge(request);
  for (const KeyList& list : request.lists) {
    KF_TRY(source_.AtOffsets(list, {request.parts, request.large},
                             [&](const KeysAtOffset& read) { return CheckAt(request, read); }));
    // A sweep is asked for again, but a verify has no later chance.
    if (source_.met_moving_slot() && !request.reindex) return SlotsAreMoving();
  }
  return {};
}

Status KeyRepairer::CheckLarge(CheckKeysRequest& request) {
  const auto check = [&](const KeysAtOffset& read) { return CheckAt(request, read); };
  std::vector<KeyList> busy;
  for (const auto& [db, keys] : request.lists) {
    for (const std::string& key : keys) {
      // A sweep would go on to repair it, which takes the same reading.
      if (request.reindex) {
        shard_.owned_keys.Note(db, key);
        KF_TRY(shard_.doubts.Add(db, key, Doubt::kValue, Suspicion::kChecked));
        continue;
      }
      KF_ASSIGN(const auto paging, large_.InPages({db, {key}}, check));
      if (source_.met_moving_slot()) return SlotsAreMoving();
      if (paging != LargeKeyReader::Paging::kRead) busy.push_back({db, {key}});
    }
  }
  if (busy.empty()) return shard_.FlushJournal();
  request.lists = busy;
  if (shard_.fork_pace.ForCheck() > Millis(0))
    return Error(Code::kRetry, "the source has only just forked");
  return large_
      .FromSnapshot({[&] { return busy; }},
                    [&](const KeysAtOffset& read) -> Status {
                      if (shard_.in_cluster() && shard_.journal.pending_sweep.any())
                        return SlotsAreMoving();
                      KF_TRY(check(read));
                      return request.repair ? AskWhetherMoved(read.list) : Status();
                    })
      .status();
}

Status KeyRepairer::CheckAt(CheckKeysRequest& request, const KeysAtOffset& read) {
  const KeyList& list = read.list;
  const KeyList there{shard_.journal.selection.Mapped(list.db), list.keys};
  KeyReader target(target_);
  target.SpoolIn(shard_.journal.folder.files(), shard_.journal_dir());
  KF_TRY(target.Read(there, request.parts));

  WritePipeline writes(target_, shard_.journal.selection);
  KF_TRY(writes.Use(list.db));
  std::vector<size_t> repaired;
  for (size_t n = 0; n < list.keys.size(); ++n) {
    const std::string& key = there.keys[n];
    const KeyState& truth = read.states[n];
    KF_ASSIGN(const auto mismatch, Compare(truth, target.state(n), ToleranceFor(target_)));
    if (!mismatch) {
      if (request.reindex && truth.exists) KF_TRY(shard_.journal.ownership.TakeOver(there.db, key));
      if (request.reindex) KF_TRY(Reindex(list.db, key, truth, target.state(n)));
      continue;
    }
    const bool expected = IsExpected(list.db, key, *mismatch);
    if (!expected || request.reindex) request.mismatches.push_back({list.db, key, *mismatch});
    if (!expected && !request.repair) continue;
    // A script may have written it without naming it.
    if (truth.exists) shard_.owned_keys.Note(list.db, key);
    // In doubt first, so that a repair that is cut short is made again.
    KF_TRY(shard_.doubts.Add(list.db, key, Doubt::kValue, Suspicion::kChecked));
    if (request.parts == Parts::kDeadline || (read.from_replica && !truth.exists)) continue;
    KF_TRY(shard_.doubts.Flush());
    KF_TRY(Write(writes, list.db, key, truth));
    repaired.push_back(n);
  }
  KF_TRY(writes.Flush());
  for (const size_t n : repaired) shard_.doubts.Resolve(list.db, there.keys[n], Doubt::kValue);
  return {};
}

// Whether the migration knows already that the key may differ in this way.
bool KeyRepairer::IsExpected(Db db, const std::string& key, const Mismatch& mismatch) const {
  const auto doubt = shard_.doubts.Find(db, key);
  const bool of_value =
      mismatch.kind == Mismatch::Kind::kValue || mismatch.kind == Mismatch::Kind::kMissing;
  return (doubt && (*doubt != Doubt::kDeadline || !of_value)) || shard_.deadlines.Overdue() ||
         shard_.journal.pending_sweep.Covers(key);
}

Status KeyRepairer::Reindex(Db db, const std::string& key, const KeyState& truth,
                            const KeyState& on_target) {
  DeadlineIndex& deadlines = shard_.deadlines;
  bool has_fields = on_target.exists && !target_.proxy() && HasFieldDeadlines(target_.version());
  if (has_fields && on_target.has_value()) {
    KF_ASSIGN(const OpenDump dump, OpenDump::Of(on_target));
    has_fields = dump.payload->value().has_field_deadlines();
  }
  const auto stored = on_target.deadline;
  const bool real = stored && !kKeyBias.IsHeld(*stored) && kKeyBias.CanHold(*stored);
  // What has expired compares as absent, since its delete is still to come. But a target that has
  // gone back in time may have lost that delete.
  if ((on_target.exists && !truth.exists) || (has_fields && on_target.has_value())) {
    return shard_.doubts.Add(db, key, Doubt::kValue, Suspicion::kChecked);
  }
  // Without an index, a deadline that has been released is held again by writing the key anew.
  if (deadlines.hold_all()) {
    return real || has_fields ? shard_.doubts.Add(db, key, Doubt::kValue, Suspicion::kChecked)
                              : Status();
  }
  if (has_fields) KF_TRY(deadlines.NoteRenamed(db, key));
  if (!stored) return {};
  return kKeyBias.IsHeld(*stored) ? deadlines.NoteHeld({db, key}, kKeyBias.Real(*stored))
                                  : deadlines.NoteReal({db, key}, *stored);
}

}  // namespace keyferry::migrate

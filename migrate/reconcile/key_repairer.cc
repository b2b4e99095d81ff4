#include "migrate/reconcile/key_repairer.h"

#include <algorithm>

#include "migrate/apply/expiry/stored_deadlines.h"

namespace keyferry::migrate {
namespace {

using Parts = KeyReader::Parts;

constexpr size_t kDoubtsPerRound = 1024;
// Longer than a healthy replica lags its master.
constexpr Millis kBeforeSecondLook{500};

}  // namespace

Result<bool> KeyRepairer::RepairSome() {
  const std::vector<Doubts::Open> next = shard_.doubts.Next(kDoubtsPerRound);
  if (next.empty()) return false;
  KeyList values{next.front().db};
  KeyList deadlines{next.front().db};
  for (const Doubts::Open& open : next) {
    if (open.doubt == Doubt::kSecondLook && Since(open.since) < kBeforeSecondLook) continue;
    (open.doubt == Doubt::kDeadline ? deadlines : values).keys.push_back(open.key);
  }
  if (!deadlines.keys.empty()) KF_TRY(CorrectDeadlines(deadlines));
  if (values.keys.empty()) return !deadlines.keys.empty();
  KF_ASSIGN(RedisClient * source, source_.Connection());
  KF_ASSIGN(SizedKeys portions, SplitBySize(*source, values));
  // A round has one portion of small keys, and one large key or ring of linked keys. The rest wait
  // for the next, so that the guard has its turn.
  const bool large = !portions.large.empty();
  KeyList first{values.db,
                shard_.doubts.Origin(values.db, (large ? portions.large : values.keys).front())};
  if (!large && first.keys.size() == 1) first.keys.clear();
  if (!portions.small.empty()) {
    KeyList& small = portions.small.front();
    std::erase_if(small.keys,
                  [&](const std::string& key) { return std::ranges::count(first.keys, key) > 0; });
    if (!small.keys.empty()) KF_TRY(Overwrite(small, {Parts::kValueAndDeadline}));
  }
  if (!first.keys.empty())
    KF_TRY(Overwrite(first, {Parts::kValueAndDeadline, large, /*together=*/true}));
  return true;
}

Status KeyRepairer::CorrectDeadlines(const KeyList& list) {
  return source_.AtOffsets(
      list, {Parts::kDeadline}, [&](const KeyReader& source, const auto& keys) {
        WritePipeline writes(target_, shard_.journal.selection);
        KF_TRY(writes.Use(list.db));
        for (const size_t i : keys) {
          const KeyState& state = source.state(i);
          // A key that is missing is about to be deleted by the stream, whatever its deadline.
          if (state.deadline)
            KF_TRY(writer_.WriteDeadline(writes, {list.db, list.keys[i]}, *state.deadline));
        }
        KF_TRY(writes.Flush());
        for (const size_t i : keys) shard_.doubts.Resolve(list.db, list.keys[i], Doubt::kDeadline);
        return Status();
      });
}

Status KeyRepairer::Overwrite(const KeyList& list, SourceReader::Reading reading) {
  return source_.AtOffsets(list, reading, [&](const KeyReader& source, const auto& keys) {
    WritePipeline writes(target_, shard_.journal.selection);
    KF_TRY(writes.Use(list.db));
    for (const size_t i : keys) KF_TRY(Write(writes, list.db, list.keys[i], source.state(i)));
    KF_TRY(writes.Flush());
    for (const size_t i : keys) {
      // A replica hides a key that has expired by its clock, though a renewal may be on its
      // way.
      const bool look_again = source.from_replica() && !source.state(i).exists &&
                              shard_.doubts.Find(list.db, list.keys[i]) != Doubt::kSecondLook &&
                              !shard_.doubts.spilled();
      shard_.doubts.Resolve(list.db, list.keys[i], Doubt::kValue);
      if (look_again) KF_TRY(shard_.doubts.Add(list.db, list.keys[i], Doubt::kSecondLook));
    }
    return Status();
  });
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
  KF_TRY(source_.AtOffsets(
      request.list, {request.parts, request.large},
      [&](const KeyReader& source, const auto& keys) { return CheckAt(request, source, keys); }));
  // A sweep is asked for again, but a verify has no later chance.
  if (source_.met_moving_slot() && !request.reindex)
    return Error(Code::kRetry, "slots are moving on the source");
  return {};
}

Status KeyRepairer::CheckAt(CheckKeysRequest& request, const KeyReader& source,
                            const std::vector<size_t>& keys) {
  const KeyList& list = request.list;
  KeyList there{shard_.journal.selection.Mapped(list.db)};
  for (const size_t i : keys) there.keys.push_back(list.keys[i]);
  KeyReader target(target_);
  target.SpoolIn(shard_.journal.folder.files(), shard_.journal_dir());
  KF_TRY(target.Read(there, request.parts));

  WritePipeline writes(target_, shard_.journal.selection);
  KF_TRY(writes.Use(list.db));
  std::vector<size_t> repaired;
  for (size_t n = 0; n < keys.size(); ++n) {
    const std::string& key = there.keys[n];
    const KeyState& truth = source.state(keys[n]);
    KF_ASSIGN(const auto mismatch, Compare(truth, target.state(n), ToleranceFor(target_)));
    if (!mismatch) {
      if (request.reindex && truth.exists) KF_TRY(shard_.journal.ownership.TakeOver(there.db, key));
      if (request.reindex) KF_TRY(Reindex(list.db, key, truth, target.state(n)));
      continue;
    }
    const bool expected = IsExpected(list.db, key, *mismatch);
    if (!expected) request.mismatches.emplace_back(key, *mismatch);
    if (!expected && !request.repair) continue;
    // A script may have written it without naming it.
    if (truth.exists) shard_.owned_keys.Note(list.db, key);
    // In doubt first, so that a repair that is cut short is made again.
    KF_TRY(shard_.doubts.Add(list.db, key, Doubt::kValue));
    if (request.parts == Parts::kDeadline || (source.from_replica() && !truth.exists)) continue;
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
  if (has_fields && on_target.dump) {
    KF_ASSIGN(const OpenDump dump, OpenDump::Of(on_target));
    has_fields = dump.payload->value().has_field_deadlines();
  }
  const auto stored = on_target.deadline;
  const bool real = stored && !kKeyBias.IsHeld(*stored) && kKeyBias.CanHold(*stored);
  // What has expired compares as absent, since its delete is still to come. But a target that has
  // gone back in time may have lost that delete.
  if ((on_target.exists && !truth.exists) || (has_fields && on_target.dump)) {
    return shard_.doubts.Add(db, key, Doubt::kValue);
  }
  // Without an index, a deadline that has been released is held again by writing the key anew.
  if (deadlines.hold_all()) {
    return real || has_fields ? shard_.doubts.Add(db, key, Doubt::kValue) : Status();
  }
  if (has_fields) KF_TRY(deadlines.NoteRenamed(db, key));
  if (!stored) return {};
  return kKeyBias.IsHeld(*stored) ? deadlines.NoteHeld({db, key}, kKeyBias.Real(*stored))
                                  : deadlines.NoteReal({db, key}, *stored);
}

}  // namespace keyferry::migrate

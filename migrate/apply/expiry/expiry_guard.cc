#include "migrate/apply/expiry/expiry_guard.h"

#include <map>

namespace keyferry::migrate {
namespace {

// Renewals leave stale entries behind. They are weeded out once the index has doubled.
constexpr uint64_t kCompactFromBytes = 128 << 20;
// Work that is not urgent gives way to the replay after this long.
constexpr Millis kSlice{20};
// From about this round trip in milliseconds, the link and not the target sets the pace.
constexpr size_t kLinkScalePerSlowness = 8;

}  // namespace

void ExpiryGuard::LookAhead() {
  deadlines_.Tick();
  deadlines_.PlanAhead(1 + target_.link_scale() / kLinkScalePerSlowness);
}

bool ExpiryGuard::HasWork() {
  LookAhead();
  CompactIfOver(std::max(kCompactFromBytes, 2 * compacted_bytes_));
  return compacting_ || !deadlines_.renamed().empty() ||
         deadlines_.real().HasDue(deadlines_.horizon());
}

void ExpiryGuard::SaveSpace() {
  CompactIfOver(CompactEarlyAt(compacted_bytes_));
  short_of_space_ = compacting_;
}

void ExpiryGuard::CompactIfOver(uint64_t bytes) {
  if (compacting_ || !deadlines_.holds() || deadlines_.real().bytes() <= bytes) return;
  deadlines_.real().Age();
  compacting_ = true;
  compacted_bytes_ = 0;
}

Status ExpiryGuard::RunCron() {
  // Renamed keys come first, while the entries under their old names can still show lateness.
  KF_TRY(ConsumeAll(deadlines_.renamed(), [&](const Group& group) { return AdoptRenamed(group); }));
  TimeIndex& real = deadlines_.real();
  const SteadyTime started = SteadyNow();
  for (;;) {
    LookAhead();
    const WallTime horizon = deadlines_.horizon();
    const WallTime urgent = std::min(horizon, deadlines_.now() + DeadlineIndex::kHoldWithin);
    if (!real.Reaches(urgent - TimeIndex::kNarrowest) && Since(started) > kSlice) return {};
    const auto peeked = real.PeekDue(horizon, run_);
    if (!peeked.ok() || *peeked) {
      KF_TRY(Consume(real, peeked, [&](const Group& group) { return GuardDue(group); }));
    } else {
      if (compacting_) KF_TRY(Compact());
      if (!short_of_space_ || Since(started) > kSlice) return {};
    }
    KF_TRY(target_.loop().Sleep(Millis(0)));
  }
}

Status ExpiryGuard::Consume(TimeIndex& index, const Result<bool>& peeked,
                            const GroupVisitor& visit) {
  if (peeked.status().Is(Code::kDamaged)) {
    KF_TRY(pending_sweep_.Add(owned_, peeked.status().message()));
    return index.Pop(run_);
  }
  KF_TRY(peeked);
  std::map<Db, Group> groups;
  const bool owns_all = owned_.all();
  for (const KeyEntry& entry : run_.entries) {
    if (!owns_all && !owned_[Index(SlotOf(entry.key))]) continue;
    Group& group = groups[entry.db];
    group.items.push_back(ExpiringOf(entry));
    group.noted.push_back(entry.deadline);
  }
  for (auto& [db, group] : groups) {
    group.target_db = selection_.Mapped(db);
    deadlines_.Tick();
    KF_TRY(visit(group));
  }
  KF_TRY(deadlines_.Flush());
  KF_TRY(doubts_.Flush());
  return index.Pop(run_);
}

Status ExpiryGuard::ConsumeAll(TimeIndex& index, const GroupVisitor& visit) {
  if (index.empty()) return {};
  index.Age();
  for (;;) {
    const auto peeked = index.PeekAged(run_);
    if (peeked.ok() && !*peeked) return {};
    KF_TRY(Consume(index, peeked, visit));
  }
}

Status ExpiryGuard::GuardDue(const Group& group) {
  std::vector<Expiring> in_time;
  for (size_t i = 0; i < group.items.size(); ++i) {
    if (group.noted[i] <= deadlines_.now()) continue;
    if (run_.early) {
      KF_TRY(deadlines_.NoteReal(group.items[i], group.noted[i]));
    } else {
      in_time.push_back(group.items[i]);
    }
  }
  if (!in_time.empty()) {
    KF_TRY(Secure(group.target_db, in_time, false));
    deadlines_.Tick();
  }
  // Whatever the target shows now, the key may have expired there and been written again.
  for (size_t i = 0; i < group.items.size(); ++i) {
    if (group.noted[i] > deadlines_.now()) continue;
    deadlines_.NoteLate();
    KF_TRY(doubts_.Add(group.items[i].db, group.items[i].key, Doubt::kValue, Suspicion::kHeldLate));
  }
  return {};
}

Status ExpiryGuard::AdoptRenamed(const Group& group) {
  KF_TRY(Secure(group.target_db, group.items, true));
  KF_TRY(ForEachField(target_, group.target_db, group.items,
                      [&](const auto& fields) { return Secure(group.target_db, fields, true); }));
  if (!deadlines_.Overdue()) return {};
  for (const Expiring& item : group.items)
    KF_TRY(doubts_.Add(item.db, item.key, Doubt::kValue, Suspicion::kHeldLate));
  return {};
}

// Holds those of `items` whose deadline is near. Renamed ones are new to the index.
Status ExpiryGuard::Secure(Db target_db, const std::vector<Expiring>& items, bool renamed) {
  KF_ASSIGN(const auto stored, ReadStored(target_, target_db, items));
  Requests holds(target_db);
  std::vector<const Expiring*> held;
  for (size_t i = 0; i < items.size(); ++i) {
    if (!stored[i]) continue;
    const Expiring& item = items[i];
    const Deadline real = item.bias().Real(*stored[i]);
    if (real != *stored[i]) {
      if (renamed) KF_TRY(deadlines_.NoteHeld(item, real));
    } else if (deadlines_.rule().Holds(item, real)) {
      KF_TRY(deadlines_.NoteHeld(item, real));
      AppendExpire(holds.Open(target_.Route(item.key)), item, item.bias().Hold(real));
      held.push_back(&item);
    } else if (renamed) {
      KF_TRY(deadlines_.NoteReal(item, real));
    }
  }
  KF_TRY(deadlines_.Flush());
  KF_TRY(target_.Run(holds));
  for (size_t i = 0; i < held.size(); ++i) {
    if (!FoundByExpire(holds.reply(i)))
      KF_TRY(doubts_.Add(held[i]->db, held[i]->key, Doubt::kValue, Suspicion::kHeldLate));
  }
  return {};
}

Status ExpiryGuard::Compact() {
  TimeIndex& real = deadlines_.real();
  const auto peeked = real.PeekAged(run_);
  if (!peeked.ok() || *peeked) {
    return Consume(real, peeked, [&](const Group& group) { return KeepCurrent(group); });
  }
  compacting_ = short_of_space_ = false;
  return {};
}

Status ExpiryGuard::KeepCurrent(const Group& group) {
  KF_ASSIGN(const auto stored, ReadStored(target_, group.target_db, group.items));
  deadlines_.Tick();
  const uint64_t before = deadlines_.real().bytes();
  for (size_t i = 0; i < stored.size(); ++i) {
    if (stored[i] == group.noted[i] || group.noted[i] <= deadlines_.now()) {
      KF_TRY(deadlines_.NoteReal(group.items[i], group.noted[i]));
    }
  }
  compacted_bytes_ += deadlines_.real().bytes() - before;
  return {};
}

bool ExpiryGuard::HasHeldToReview() {
  deadlines_.Tick();
  return deadlines_.held().HasDue(deadlines_.now());
}

Status ExpiryGuard::ReviewHeld(const KeyListVisitor& touch_expired) {
  const auto peeked = deadlines_.held().PeekDue(deadlines_.now(), run_);
  if (peeked.ok() && !*peeked) return {};
  // A wide bucket is due a little before its time, which does no harm here.
  return Consume(deadlines_.held(), peeked,
                 [&](const Group& g) { return KeepHeld(g, touch_expired); });
}

Status ExpiryGuard::ReviewAllHeld(const KeyListVisitor& touch_expired) {
  return ConsumeAll(deadlines_.held(),
                    [&](const Group& group) { return KeepHeld(group, touch_expired); });
}

Status ExpiryGuard::KeepHeld(const Group& group, const KeyListVisitor& touch_expired) {
  KF_ASSIGN(const auto stored, ReadStored(target_, group.target_db, group.items));
  KeyList lingering{group.items.front().db};
  for (size_t i = 0; i < stored.size(); ++i) {
    const Expiring& item = group.items[i];
    if (stored[i] != item.bias().Hold(group.noted[i])) continue;
    KF_TRY(deadlines_.NoteHeld(item, group.noted[i]));
    if (group.noted[i] <= deadlines_.now()) lingering.keys.emplace_back(item.key);
  }
  return lingering.keys.empty() ? Status() : touch_expired(lingering);
}

Result<ReleaseCounts> ExpiryGuard::Release(Which which) {
  KF_TRY(ConsumeAll(deadlines_.renamed(), [&](const Group& group) { return AdoptRenamed(group); }));
  ReleaseCounts counts;
  const auto choose = [&](const Expiring& item, Deadline real) -> Result<bool> {
    const bool release = which == Which::kAll || real > deadlines_.now();
    KF_TRY(release ? deadlines_.NoteReal(item, real) : deadlines_.NoteHeld(item, real));
    return release;
  };
  KF_TRY(ConsumeAll(deadlines_.held(), [&](const Group& group) {
    return ReleaseItems(target_, group.target_db, group.items,
                        {deadlines_.now(), choose, [&] { return deadlines_.Flush(); }}, counts);
  }));
  return counts;
}

}  // namespace keyferry::migrate

#include "migrate/apply/expiry/deadline_index.h"

namespace keyferry::migrate {
namespace {

constexpr uint8_t kOfKey = 0;
constexpr uint8_t kOfField = 1;
// Of the index: some 50,000 keys a second, a fraction of what a busy target takes.
constexpr uint64_t kBytesHeldPerMs = 1500;

}  // namespace

Expiring ExpiringOf(const KeyEntry& entry) {
  Expiring what{entry.db, entry.key};
  if (entry.tag == kOfField) what.field = entry.field;
  return what;
}

DeadlineIndex::DeadlineIndex(const TargetClock& clock, Holding holding, TimeIndex real,
                             TimeIndex held, TimeIndex renamed)
    : clock_(&clock),
      holding_(holding),
      real_(std::move(real)),
      held_(std::move(held)),
      renamed_(std::move(renamed)) {}

Result<DeadlineIndex> DeadlineIndex::Open(io::FileSystem& files, const std::string& dir,
                                          const TargetClock& clock, Holding holding) {
  KF_ASSIGN(auto real, TimeIndex::Open(files, dir + "/real"));
  KF_ASSIGN(auto held, TimeIndex::Open(files, dir + "/held"));
  KF_ASSIGN(auto renamed, TimeIndex::Open(files, dir + "/renamed"));
  return DeadlineIndex(clock, holding, std::move(real), std::move(held), std::move(renamed));
}

void DeadlineIndex::PlanAhead(size_t slowness) {
  const auto horizon = real_.HorizonIfPressed(now_ + kHoldWithin / 2, kBytesHeldPerMs / slowness);
  rush_until_ = holds() ? horizon.value_or(WallTime()) : WallTime();
}

Result<Deadline> DeadlineIndex::Place(const Expiring& what, Deadline real) {
  if (what.bias().IsHeld(real)) return LooksHeld(what, real);
  const bool hold = rule().Holds(what, real);
  KF_TRY(hold ? NoteHeld(what, real) : NoteReal(what, real));
  return hold ? what.bias().Hold(real) : real;
}

Status DeadlineIndex::NoteReal(const Expiring& what, Deadline real) {
  return what.bias().CanHold(real) ? Add(real_, real, what, real) : Status();
}

Status DeadlineIndex::NoteHeld(const Expiring& what, Deadline real) {
  // Rounded, since few buckets are cheaper to write and nothing here is urgent.
  const auto when = std::chrono::ceil<std::chrono::seconds>(std::max(real, now_) + kGrace);
  return Add(held_, when, what, std::max(real, Deadline()));
}

Status DeadlineIndex::NoteRenamed(Db db, std::string_view key) {
  return Add(renamed_, WallTime(), {db, key}, Deadline());
}

Status DeadlineIndex::Add(TimeIndex& index, WallTime when, const Expiring& what, Deadline real) {
  // With every deadline held, a scan of the target finds them and no index is needed.
  if (hold_all()) return {};
  return index.Add(when, &index == &real_ ? std::max(now_, rush_until_) : now_, what.db, what.key,
                   what.field ? kOfField : kOfKey, real, what.field.value_or(std::string_view()));
}

Status DeadlineIndex::Flush() {
  KF_TRY(real_.Flush());
  KF_TRY(held_.Flush());
  return renamed_.Flush();
}

Status DeadlineIndex::Clear() {
  KF_TRY(real_.Clear());
  KF_TRY(held_.Clear());
  return renamed_.Clear();
}

}  // namespace keyferry::migrate

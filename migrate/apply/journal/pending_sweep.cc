#include "migrate/apply/journal/pending_sweep.h"

#include "core/base/clock.h"
#include "core/base/log.h"
#include "core/net/crew.h"

namespace keyferry::migrate {

void PendingSweep::Restore() {
  const std::lock_guard lock(mutex_);
  recorded_ = waiting_ = folder_.Get(&FolderRecord::unsettled);
  any_ = waiting_.any();
  why_ = "a check was unfinished at the last stop";
}

Status PendingSweep::Add(const SlotSet& slots, const std::string& why) {
  if (slots.none()) return {};
  net::Crew::RouseCurrent();
  const std::lock_guard recording(recording_);
  std::unique_lock lock(mutex_);
  if (!any_ || why != why_) log::Info("keys will be checked against the source: {}", why);
  waiting_ |= slots;
  why_ = why;
  last_added_ = SteadyNow();
  any_ = true;
  const SlotSet all = waiting_ | sweeping_;
  lock.unlock();
  return (slots & ~recorded_).any() ? Record(all) : Status();
}

Status PendingSweep::Record(const SlotSet& slots) {
  KF_TRY(folder_.Update([&](FolderRecord& record) { record.unsettled = slots; }));
  recorded_ = slots;
  return {};
}

SlotSet PendingSweep::BeginSweep() {
  const std::lock_guard lock(mutex_);
  sweeping_ |= waiting_;
  waiting_.reset();
  return sweeping_;
}

Status PendingSweep::EndSweep() {
  const std::lock_guard recording(recording_);
  std::unique_lock lock(mutex_);
  const SlotSet waiting = waiting_;
  lock.unlock();
  KF_TRY(Record(waiting));
  lock.lock();
  sweeping_.reset();
  any_ = waiting_.any();
  return {};
}

bool PendingSweep::Covers(std::string_view key) const {
  if (!any_) return false;
  const size_t slot = Index(SlotOf(key));
  const std::lock_guard lock(mutex_);
  return waiting_[slot] || sweeping_[slot];
}

std::string PendingSweep::why() const {
  const std::lock_guard lock(mutex_);
  return why_;
}

SteadyTime PendingSweep::last_added() const {
  const std::lock_guard lock(mutex_);
  return last_added_;
}

}  // namespace keyferry::migrate

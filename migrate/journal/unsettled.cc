#include "migrate/journal/unsettled.h"

#include "proxy/base/log.h"

namespace keyferry::migrate {

void Unsettled::Restore() {
  const std::lock_guard lock(mutex_);
  recorded_ = waiting_ = folder_.Get(&FolderRecord::unsettled);
  any_ = waiting_.any();
  why_ = "a check was unfinished at the last stop";
}

Status Unsettled::Add(const SlotSet& slots, const std::string& why) {
  if (slots.none()) return {};
  const std::lock_guard lock(mutex_);
  if (!any_ || why != why_) log::Info("keys will be checked against the source: {}", why);
  waiting_ |= slots;
  why_ = why;
  last_added_ = SteadyNow();
  any_ = true;
  return (slots & ~recorded_).any() ? Record(waiting_ | sweeping_) : Status();
}

Status Unsettled::Record(const SlotSet& slots) {
  KF_TRY(folder_.Update([&](FolderRecord& record) { record.unsettled = slots; }));
  recorded_ = slots;
  return {};
}

SlotSet Unsettled::BeginSweep() {
  const std::lock_guard lock(mutex_);
  sweeping_ |= waiting_;
  waiting_.reset();
  return sweeping_;
}

Status Unsettled::EndSweep() {
  const std::lock_guard lock(mutex_);
  KF_TRY(Record(waiting_));
  sweeping_.reset();
  any_ = waiting_.any();
  return {};
}

bool Unsettled::Covers(std::string_view key) const {
  if (!any_) return false;
  const size_t slot = Index(SlotOf(key));
  const std::lock_guard lock(mutex_);
  return waiting_[slot] || sweeping_[slot];
}

std::string Unsettled::why() const {
  const std::lock_guard lock(mutex_);
  return why_;
}

SteadyTime Unsettled::last_added() const {
  const std::lock_guard lock(mutex_);
  return last_added_;
}

}  // namespace keyferry::migrate

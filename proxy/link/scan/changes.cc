#include "proxy/link/scan/changes.h"

#include "core/base/text.h"

namespace keyferry::scan {

void KeySet::Add(Db db, std::string_view key) {
  if (overflowed() || !keys_[db].emplace(key).second) return;
  bytes_ += key.size() + kBytesPerName;
  if (overflowed()) keys_.clear();
}

void Changes::Mark(Db db, std::string_view key) {
  std::unique_lock lock(mutex_);
  const bool first = dirty_.keys().empty();
  dirty_.Add(db, key);
  if (recorded_) recorded_->Add(db, key);
  lock.unlock();
  if (first) arrivals_.Notify();
}

Status Changes::Loss() const {
  if (!dirty_.overflowed()) return {};
  return Error(Code::kRetry,
               "keys change faster than they can be read, and their names have outgrown {}",
               FormatBytes(max_bytes_));
}

Result<KeySet> Changes::Take() {
  const std::lock_guard lock(mutex_);
  KF_TRY(Loss());
  return std::exchange(dirty_, KeySet(max_bytes_));
}

bool Changes::empty() const {
  const std::lock_guard lock(mutex_);
  return dirty_.keys().empty();
}

Status Changes::Check() const {
  const std::lock_guard lock(mutex_);
  return Loss();
}

void Changes::Clear() {
  const std::lock_guard lock(mutex_);
  dirty_ = KeySet(max_bytes_);
  recorded_.reset();
}

uint64_t Changes::Record() {
  const std::lock_guard lock(mutex_);
  if (!recorded_ || recorded_->overflowed()) {
    recorded_.emplace(max_recorded_bytes_);
    ++recordings_;
  }
  return recordings_;
}

std::optional<KeySet> Changes::EndRecording(uint64_t number) {
  const std::lock_guard lock(mutex_);
  if (number != recordings_) return std::nullopt;
  std::optional<KeySet> keys = std::exchange(recorded_, std::nullopt);
  if (keys && keys->overflowed()) keys.reset();
  return keys;
}

}  // namespace keyferry::scan

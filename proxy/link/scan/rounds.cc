#include "proxy/link/scan/rounds.h"

#include <algorithm>

namespace keyferry::scan {
namespace {

constexpr size_t kMaxRounds = 4096;

Status NotFollowing() { return {Code::kRetry, "the scan of the source is not complete"}; }

}  // namespace

Status Rounds::Await(net::Loop& loop, std::optional<uint64_t> recording, Millis timeout) {
  const net::Notifier::Subscription subscription(finishes_, loop);
  std::unique_lock lock(mutex_);
  if (rounds_.empty()) return NotFollowing();
  const uint64_t ticket = ++requests_.last_ticket;
  requests_.any = true;
  requests_.thorough |= !recording;
  if (recording) requests_.recording = recording;
  lock.unlock();
  requests_made_.Notify();
  const auto served = [&] {
    const std::lock_guard inner(mutex_);
    return served_ticket_ >= ticket;
  };
  Status waited = loop.WaitUntil(served, timeout);
  if (!waited.Is(Code::kTimeout)) return waited;
  return {Code::kRetry, "keys that have changed are still being read from the source"};
}

Result<StreamPoint> Rounds::AwaitEnd(net::Loop& loop, Millis timeout) {
  KF_TRY(Await(loop, std::nullopt, timeout));
  const auto point = end();
  if (!point) return NotFollowing();
  return *point;
}

Result<StreamPoint> Rounds::AwaitRecorded(net::Loop& loop, uint64_t recording, Millis timeout) {
  KF_TRY(Await(loop, recording, timeout));
  const std::lock_guard lock(mutex_);
  if (cut_ && cut_->first == recording) return cut_->second;
  return Error(Code::kRetry, "the changes that were made during a read are not known");
}

std::optional<StreamPoint> Rounds::end() const {
  const std::lock_guard lock(mutex_);
  if (rounds_.empty()) return std::nullopt;
  return StreamPoint{epoch_, rounds_.back().end};
}

std::optional<Millis> Rounds::AgeOf(Offset offset) const {
  const std::lock_guard lock(mutex_);
  const auto after = std::ranges::upper_bound(rounds_, offset, {}, &Round::end);
  if (after == rounds_.begin()) return std::nullopt;
  return Since(std::prev(after)->began);
}

bool Rounds::requested() const {
  const std::lock_guard lock(mutex_);
  return requests_.any;
}

Rounds::Requests Rounds::TakeRequests() {
  const std::lock_guard lock(mutex_);
  return std::exchange(requests_, {.last_ticket = requests_.last_ticket});
}

void Rounds::Finish(const Requests& served, SteadyTime began, StreamPoint end,
                    std::optional<StreamPoint> cut) {
  {
    const std::lock_guard lock(mutex_);
    if (!rounds_.empty() && rounds_.back().end == end.offset) rounds_.pop_back();
    if (rounds_.size() == kMaxRounds) {
      for (size_t i = 0; i < kMaxRounds / 4; ++i) rounds_[i] = rounds_[2 * i];
      rounds_.erase(rounds_.begin() + kMaxRounds / 4, rounds_.begin() + kMaxRounds / 2);
    }
    rounds_.push_back({end.offset, began});
    epoch_ = end.epoch;
    served_ticket_ = std::max(served_ticket_, served.last_ticket);
    if (cut && served.recording) cut_.emplace(*served.recording, *cut);
  }
  finishes_.Notify();
}

void Rounds::Clear() {
  {
    const std::lock_guard lock(mutex_);
    rounds_.clear();
    cut_.reset();
    requests_ = {.last_ticket = requests_.last_ticket};
    served_ticket_ = requests_.last_ticket;
  }
  finishes_.Notify();
}

}  // namespace keyferry::scan

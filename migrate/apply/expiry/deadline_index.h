// Decides how a shard writes each deadline to the target, and remembers it until it has passed.
#pragma once

#include <string>
#include <utility>

#include "core/keys/held_deadlines.h"
#include "migrate/apply/expiry/target_clock.h"
#include "migrate/apply/journal/time_index.h"

namespace keyferry::migrate {

// What an entry of the index is about. It views the entry.
Expiring ExpiringOf(const KeyEntry& entry);

// With kNone a key expires on the target, and is then read from the source in case it was renewed.
enum class Holding { kNone, kNear, kAll };

// An entry is added, and flushed, before the write that it describes is sent. Entries are never
// taken back: one that no longer matches the target is dropped when its time comes.
class DeadlineIndex final : public DeadlinePolicy {
 public:
  // In auto mode, a deadline is held from when it is this close by the target's clock.
  static constexpr Millis kHoldWithin{950};
  // A held key is looked at this long after its deadline, to see whether the source has deleted it.
  static constexpr Millis kGrace = std::chrono::seconds(30);

  static Result<DeadlineIndex> Open(io::FileSystem& files, const std::string& dir,
                                    const TargetClock& clock, Holding holding);

  // Reads the clock, for the calls that follow.
  void Tick() override { now_ = clock_->Now(); }
  [[nodiscard]] WallTime now() const { return now_; }
  // Real deadlines up to here are due to be looked after.
  [[nodiscard]] WallTime horizon() const {
    return holds() ? std::max(now_ + kHoldWithin, rush_until_) : now_;
  }
  // Moves the horizon out for as long as more deadlines lie ahead than could be held in time.
  // `slowness` is 1 for a target close by.
  void PlanAhead(size_t slowness);
  [[nodiscard]] bool rushing() const { return rush_until_ > now_ + kHoldWithin; }
  [[nodiscard]] bool holds() const { return holding_ != Holding::kNone; }
  [[nodiscard]] HoldRule rule() const {
    const Deadline until = hold_all() ? Deadline::max() : holds() ? horizon() : Deadline::min();
    return {until, until};
  }

  Result<Deadline> Place(const Expiring& what, Deadline real) override;

  Status NoteReal(const Expiring& what, Deadline real);
  Status NoteHeld(const Expiring& what, Deadline real);
  // The key has taken over another's deadlines, which the index knows under the old name.
  Status NoteRenamed(Db db, std::string_view key);
  Status Flush();
  Status Clear();

  // Whether a real deadline may have passed on the target before it could be held.
  [[nodiscard]] bool Overdue() const { return real_.Reaches(clock_->Now()); }
  // Keys are known to have expired on the target, or to be able to.
  void NoteLate() { late_ = true; }
  bool TakeLate() { return std::exchange(late_, false) || Overdue(); }
  [[nodiscard]] uint64_t seal() const {
    return real_.seal() + 3 * held_.seal() + 5 * renamed_.seal();
  }
  [[nodiscard]] bool empty() const { return real_.empty() && held_.empty() && renamed_.empty(); }
  [[nodiscard]] bool hold_all() const { return holding_ == Holding::kAll; }

  TimeIndex& real() { return real_; }
  TimeIndex& held() { return held_; }
  TimeIndex& renamed() { return renamed_; }

 private:
  DeadlineIndex(const TargetClock& clock, Holding holding, TimeIndex real, TimeIndex held,
                TimeIndex renamed);
  Status Add(TimeIndex& index, WallTime when, const Expiring& what, Deadline real);

  const TargetClock* clock_;
  Holding holding_;
  WallTime now_;
  WallTime rush_until_;
  bool late_ = false;
  TimeIndex real_;
  TimeIndex held_;
  TimeIndex renamed_;
};

}  // namespace keyferry::migrate

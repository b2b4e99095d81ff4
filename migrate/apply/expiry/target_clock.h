// The latest time that any of the target's clocks can show now, without our own wall clock.
#pragma once

#include <atomic>

#include "core/base/clock.h"
#include "core/base/units.h"

namespace keyferry::migrate {

// Safe from any thread.
class TargetClock {
 public:
  // A server showed `time` at some moment after `asked`.
  static Millis LeadOf(WallTime time, SteadyTime asked) {
    return time.time_since_epoch() + Millis(1) -
           std::chrono::floor<Millis>(asked.time_since_epoch());
  }
  void Set(Millis lead) { lead_ = lead; }

  [[nodiscard]] bool known() const { return lead_.load() != Millis::min(); }
  [[nodiscard]] WallTime Now() const {
    return WallTime(std::chrono::ceil<Millis>(SteadyNow().time_since_epoch()) + lead_.load());
  }

 private:
  std::atomic<Millis> lead_ = Millis::min();
};

}  // namespace keyferry::migrate

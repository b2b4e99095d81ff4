// Spaces out the snapshots that a shard takes of its source in order to read keys.
#pragma once

#include <algorithm>

#include "core/base/clock.h"
#include "core/net/retry.h"

namespace keyferry::migrate {

class ForkPace {
 public:
  // Until a repair may take the next. The pauses grow for as long as one snapshot follows another,
  // until snapshots take a twentieth of the time.
  [[nodiscard]] Millis ForRepair() const { return std::max(Until(ended_ + pause_), ForCheck()); }
  // The same for a check that the operator has asked for.
  [[nodiscard]] Millis ForCheck() const { return Until(ended_ + rest_); }

  // Whether or not it was of use.
  void NoteSnapshot(SteadyTime began) {
    if (began > ended_ + pause_ + kCalm) pauses_.Reset();
    ended_ = SteadyNow();
    pause_ = std::min(pauses_.Next(), std::max(kLongestIfCheap, kPausePerSnapshot * Since(began)));
    rest_ = std::clamp(Since(began), kFirstPause, kCalm);
  }

 private:
  static constexpr Millis kFirstPause = std::chrono::seconds(1);
  static constexpr Millis kLongestIfCheap = std::chrono::seconds(4);
  static constexpr int kPausePerSnapshot = 20;
  static constexpr Millis kCalm = std::chrono::seconds(10);

  net::Backoff pauses_{kFirstPause, std::chrono::minutes(1)};
  SteadyTime ended_;
  Millis pause_{0};
  Millis rest_{0};
};

}  // namespace keyferry::migrate

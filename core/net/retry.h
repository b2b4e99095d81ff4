// Trying again after errors that pass.
#pragma once

#include <algorithm>
#include <utility>

#include "core/net/loop.h"

namespace keyferry::net {

// Pauses between attempts, doubling from `first` up to `longest`.
class Backoff {
 public:
  Backoff(Millis first, Millis longest) : first_(first), longest_(longest), next_(first) {}
  explicit Backoff(Millis always) : Backoff(always, always) {}

  Millis Next() { return std::exchange(next_, std::min(next_ * 2, longest_)); }
  void Reset() { next_ = first_; }

 private:
  Millis first_;
  Millis longest_;
  Millis next_;
};

// Calls `attempt`, which gives a Status or a Result, until that is no temporary error or `give_up`
// has passed. Returns its last outcome, or kStopped.
template <typename Attempt>
auto Retry(Loop& loop, Backoff pauses, SteadyTime give_up, const Attempt& attempt)
    -> decltype(attempt()) {
  for (;;) {
    auto outcome = attempt();
    if (!StatusOf(outcome).temporary() || SteadyNow() >= give_up) return outcome;
    KF_TRY(loop.Sleep(pauses.Next()));
  }
}

inline constexpr SteadyTime kNeverGiveUp = SteadyTime::max();

}  // namespace keyferry::net

// Keeps all shards together within the operator's rate limits.
#pragma once

#include <atomic>
#include <mutex>

#include "config/options.h"
#include "core/base/clock.h"
#include "core/base/units.h"

namespace keyferry::migrate {

// Safe from any thread.
class Throttle {
 public:
  explicit Throttle(const config::RateOptions& limits) { Change(limits); }

  // A limit that is not given stays as it is, and 0 lifts one.
  void Change(const config::RateOptions& limits);
  [[nodiscard]] config::RateOptions limits() const;
  [[nodiscard]] bool limited() const { return bytes_ > 0 || commands_ > 0; }

  // Whether that much is enough to send at once: a twentieth of a second's worth.
  [[nodiscard]] bool IsFull(uint64_t commands, uint64_t bytes) const;
  void Spend(uint64_t commands, uint64_t bytes);
  // Until more may be sent; zero or less if it may now.
  [[nodiscard]] Millis Delay() const { return limited() ? Until(free_at_) : Millis(0); }

 private:
  [[nodiscard]] std::chrono::nanoseconds CostOf(uint64_t commands, uint64_t bytes) const;

  std::mutex mutex_;
  std::atomic<uint64_t> bytes_ = 0;
  std::atomic<uint64_t> commands_ = 0;
  std::atomic<SteadyTime> free_at_{};
};

}  // namespace keyferry::migrate

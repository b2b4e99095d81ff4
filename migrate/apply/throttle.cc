#include "migrate/apply/throttle.h"

#include <algorithm>

namespace keyferry::migrate {
namespace {

constexpr Millis kLongestBurst{50};

}  // namespace

void Throttle::Change(const config::RateOptions& limits) {
  const std::lock_guard lock(mutex_);
  bytes_ = limits.bytes_per_second.value_or(bytes_);
  commands_ = limits.commands_per_second.value_or(commands_);
  if (limits.bytes_per_second || limits.commands_per_second) free_at_ = SteadyNow();
}

config::RateOptions Throttle::limits() const {
  const auto given = [](uint64_t limit) { return limit > 0 ? std::optional(limit) : std::nullopt; };
  return {given(bytes_), given(commands_)};
}

std::chrono::nanoseconds Throttle::CostOf(uint64_t commands, uint64_t bytes) const {
  const auto seconds = [](uint64_t amount, uint64_t rate) {
    return rate == 0 ? 0.0 : static_cast<double>(amount) / static_cast<double>(rate);
  };
  return std::chrono::duration_cast<std::chrono::nanoseconds>(std::chrono::duration<double>(
      std::max(seconds(commands, commands_), seconds(bytes, bytes_))));
}

bool Throttle::IsFull(uint64_t commands, uint64_t bytes) const {
  return limited() && CostOf(commands, bytes) >= kLongestBurst;
}

void Throttle::Spend(uint64_t commands, uint64_t bytes) {
  if (!limited()) return;
  const std::lock_guard lock(mutex_);
  free_at_ = std::max(free_at_.load(), SteadyNow() - kLongestBurst) + CostOf(commands, bytes);
}

}  // namespace keyferry::migrate

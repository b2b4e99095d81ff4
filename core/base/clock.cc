#include "core/base/clock.h"

#include <atomic>

namespace keyferry {

namespace {
std::atomic<Clock*> replacement_clock = nullptr;
}  // namespace

void ReplaceClock(Clock* clock) { replacement_clock = clock; }

bool SkipTime(Millis duration) {
  Clock* clock = replacement_clock;
  return clock != nullptr && clock->Skip(duration);
}

SteadyTime SteadyNow() {
  Clock* clock = replacement_clock;
  return clock != nullptr ? clock->Steady() : std::chrono::steady_clock::now();
}

WallTime WallNow() {
  Clock* clock = replacement_clock;
  return clock != nullptr ? clock->Wall()
                          : std::chrono::floor<Millis>(std::chrono::system_clock::now());
}

}  // namespace keyferry

// The time, behind an interface so that tests can replace it.
#pragma once

#include "core/base/units.h"

namespace keyferry {

class Clock {
 public:
  virtual ~Clock() = default;
  virtual SteadyTime Steady() = 0;
  virtual WallTime Wall() = 0;
  // Offered before a thread waits. A clock that returns true has moved on by that much instead.
  virtual bool Skip(Millis duration) = 0;
};

// The whole process reads `clock` from now on; null brings the system's back.
void ReplaceClock(Clock* clock);
bool SkipTime(Millis duration);

SteadyTime SteadyNow();
WallTime WallNow();
inline Millis Since(SteadyTime start) { return std::chrono::floor<Millis>(SteadyNow() - start); }
// Negative once `end` has passed.
inline Millis Until(SteadyTime end) { return std::chrono::ceil<Millis>(end - SteadyNow()); }

}  // namespace keyferry

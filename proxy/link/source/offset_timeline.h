// The source's clock, and when its stream reached each offset. Neither reads a clock itself.
#pragma once

#include <chrono>
#include <deque>
#include <optional>

#include "core/base/units.h"

namespace keyferry::link {

// Follows the source's wall clock by our steady one, so that our own wall clock plays no part.
class SourceClock {
 public:
  using Micros = std::chrono::microseconds;

  // The source's clock read `unix_time` at some instant between the other two.
  void Observe(Micros unix_time, SteadyTime asked, SteadyTime answered);
  [[nodiscard]] std::optional<WallTime> At(SteadyTime time) const;

 private:
  std::optional<Micros> ahead_;  // Of the steady clock.
};

// In bounded memory: the older the samples, the fewer are kept.
class OffsetTimeline {
 public:
  static constexpr size_t kMaxSamples = 1 << 16;

  // The source had written `offset` bytes when its clock read `source_time`, and we learned it at
  // `seen`. Samples of higher offsets are forgotten.
  void Add(Offset offset, WallTime source_time, SteadyTime seen);
  void ForgetAfter(Offset offset);
  void Clear() { samples_.clear(); }

  // The earliest source time by which `offset` is known to have been written, so never one
  // before it was. Nothing if no sample has reached it.
  [[nodiscard]] std::optional<WallTime> TimeBy(Offset offset) const;
  // How long before `now` the source went past `offset`: zero if it has not been seen to, and
  // nothing if that was before the first sample.
  [[nodiscard]] std::optional<Millis> Age(Offset offset, SteadyTime now) const;
  [[nodiscard]] size_t size() const { return samples_.size(); }

 private:
  struct Sample {
    Offset offset;
    WallTime source_time;
    SteadyTime first_seen;
    SteadyTime last_seen;
  };

  void Thin();

  std::deque<Sample> samples_;
};

}  // namespace keyferry::link

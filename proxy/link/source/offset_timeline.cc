#include "proxy/link/source/offset_timeline.h"

#include <algorithm>

namespace keyferry::link {
namespace {

// Across a longer gap between samples, the stream is taken to have grown evenly.
constexpr Millis kShortGap{300};

SourceClock::Micros SinceStart(SteadyTime time) {
  return std::chrono::floor<SourceClock::Micros>(time.time_since_epoch());
}

}  // namespace

void SourceClock::Observe(Micros unix_time, SteadyTime asked, SteadyTime answered) {
  const Micros least = unix_time - SinceStart(answered);
  const Micros most = unix_time - SinceStart(asked);
  // Moved only as far as a reading demands, so that a slow reply does not spoil a good estimate.
  ahead_ = std::clamp(ahead_.value_or(least + (most - least) / 2), least, most);
}

std::optional<WallTime> SourceClock::At(SteadyTime time) const {
  if (!ahead_) return std::nullopt;
  return WallTime(std::chrono::floor<Millis>(SinceStart(time) + *ahead_));
}

void OffsetTimeline::Add(Offset offset, WallTime source_time, SteadyTime seen) {
  ForgetAfter(offset);
  if (!samples_.empty() && samples_.back().offset == offset) {
    samples_.back().last_seen = seen;
    return;
  }
  if (samples_.size() == kMaxSamples) Thin();
  samples_.push_back({offset, source_time, seen, seen});
}

void OffsetTimeline::ForgetAfter(Offset offset) {
  while (!samples_.empty() && samples_.back().offset > offset) samples_.pop_back();
}

void OffsetTimeline::Thin() {
  constexpr size_t kDropped = kMaxSamples / 4;
  for (size_t i = 0; i < kDropped; ++i) samples_[i] = samples_[2 * i];
  samples_.erase(samples_.begin() + kDropped, samples_.begin() + 2 * kDropped);
}

std::optional<WallTime> OffsetTimeline::TimeBy(Offset offset) const {
  if (samples_.empty() || samples_.back().offset < offset) return std::nullopt;
  return std::ranges::lower_bound(samples_, offset, {}, &Sample::offset)->source_time;
}

std::optional<Millis> OffsetTimeline::Age(Offset offset, SteadyTime now) const {
  const auto after = std::ranges::upper_bound(samples_, offset, {}, &Sample::offset);
  if (after == samples_.begin()) return std::nullopt;
  if (after == samples_.end()) return Millis(0);
  const Sample& before = *std::prev(after);
  SteadyTime passed = after->first_seen;
  if (const auto gap = passed - before.last_seen; gap > kShortGap) {
    const double share = static_cast<double>(offset - before.offset) /
                         static_cast<double>(after->offset - before.offset);
    passed = before.last_seen + std::chrono::floor<Millis>(gap * share);
  }
  return std::max(std::chrono::floor<Millis>(now - passed), Millis(0));
}

}  // namespace keyferry::link

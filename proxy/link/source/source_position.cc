#include "proxy/link/source/source_position.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::link {

ReplicationPosition PositionOf(const resp::Info& info) {
  ReplicationPosition position{.offset = aof::ParseOffset(info.Text("master_repl_offset"))};
  const std::string_view id = info.Text("master_replid");
  position.history.id = id.empty() ? info.Text("run_id") : id;
  // The first offset that the former history does not share, or -1.
  if (const auto parted = aof::ParseOffset(info.Text("second_repl_offset"))) {
    position.history.previous_id = info.Text("master_replid2");
    position.history.previous_end = *parted + -1;
  }
  return position;
}

bool IsOn(const ReplicationPosition& position, const aof::Identity& ours) {
  const aof::Identity& theirs = position.history;
  if (!position.offset) return false;
  // Some proxies keep the ids out of INFO. Then the address is all there is to go by.
  if (theirs.id.empty()) return true;
  if (ours.id.empty()) return false;
  return theirs.id == ours.id ||
         (theirs.previous_id == ours.id && *position.offset <= theirs.previous_end) ||
         (theirs.id == ours.previous_id && *position.offset <= ours.previous_end);
}

namespace {

// Across a longer gap between samples, the stream is taken to have grown evenly.
constexpr Millis kShortGap{300};

SourceClock::Micros SinceStart(SteadyTime time) {
  return std::chrono::floor<SourceClock::Micros>(time.time_since_epoch());
}

using Offsets = Lineage::Offsets;

constexpr Millis kFreshFor = std::chrono::seconds(2);
constexpr size_t kMaxMarkers = 4096;
constexpr Millis kLongestRecall = std::chrono::hours(24 * 365);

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

SourcePosition::SourcePosition(Lineage lineage, std::vector<aof::Mark> past)
    : token_prefix_(fmt::format("{:016x}-", RandomId())),
      lineage_(std::move(lineage)),
      past_(std::move(past)) {}

Lineage SourcePosition::lineage() const {
  const std::lock_guard lock(mutex_);
  return lineage_;
}

void SourcePosition::SetLineage(Lineage lineage) {
  const std::lock_guard lock(mutex_);
  if (lineage.epoch != lineage_.epoch) past_.clear();
  if (lineage.offsets == Offsets::kNone) timeline_.Clear();
  lineage_ = std::move(lineage);
}

void SourcePosition::Align(Epoch epoch, int64_t shift) {
  const std::lock_guard lock(mutex_);
  if (lineage_.epoch != epoch) return;
  lineage_.offsets = Offsets::kAligned;
  lineage_.shift = shift;
}

void SourcePosition::ObserveTime(SourceClock::Micros unix_time, SteadyTime asked,
                                 SteadyTime answered) {
  const std::lock_guard lock(mutex_);
  clock_.Observe(unix_time, asked, answered);
}

void SourcePosition::ObservePosition(const ReplicationPosition& position) {
  if (!position.offset) return;
  const SteadyTime now = SteadyNow();
  const std::lock_guard lock(mutex_);
  if (!latest_.offset) {
    RecallPast(position, now);
  } else if (position.history.id != latest_.history.id) {
    if (position.history.previous_id == latest_.history.id) {
      timeline_.ForgetAfter(position.history.previous_end);
    } else {
      // A first replica changes the id, so a snapshot may be from just before this sample.
      timeline_.Clear();
      timeline_.Add(Offset(), SourceNow(now), now);
    }
  }
  const Millis gap = latest_at_ ? Since(*latest_at_) : Millis(0);
  timeline_.Add(*position.offset, SourceNow(now) - std::min(gap / 2, kMostBackdating), now);
  latest_ = position;
  latest_at_ = now;
}

void SourcePosition::RecallPast(const ReplicationPosition& first, SteadyTime now) {
  const std::string& id = lineage_.history.id;
  if (first.history.id != id && first.history.previous_id != id) return;
  for (const aof::Mark& mark : std::exchange(past_, {})) {
    const Millis age = std::clamp(SourceNow(now) - mark.source_time, Millis(0), kLongestRecall);
    timeline_.Add(mark.offset, mark.source_time, now - age);
  }
}

void SourcePosition::LosePosition() {
  const std::lock_guard lock(mutex_);
  latest_at_.reset();
}

WallTime SourcePosition::SourceNow(SteadyTime now) const {
  const auto time = clock_.At(now);
  return time ? *time : WallNow();
}

std::optional<Offset> SourcePosition::FreshOffset() const {
  if (!latest_at_ || Since(*latest_at_) > kFreshFor) return std::nullopt;
  if (lineage_.offsets == Offsets::kUnaligned || !latest_.offset) return std::nullopt;
  if (!IsOn(latest_, lineage_.history)) return std::nullopt;
  return *latest_.offset + -lineage_.shift;
}

std::optional<Offset> SourcePosition::SourceOffset() const {
  const std::lock_guard lock(mutex_);
  return FreshOffset();
}

std::optional<Millis> SourcePosition::AgeOf(Offset offset) const {
  const std::lock_guard lock(mutex_);
  if (!FreshOffset()) return std::nullopt;
  return timeline_.Age(offset + lineage_.shift, SteadyNow());
}

std::optional<Millis> SourcePosition::ClockSkew() const {
  const std::lock_guard lock(mutex_);
  const auto time = clock_.At(SteadyNow());
  if (!time) return std::nullopt;
  return *time - WallNow();
}

WallTime SourcePosition::TimeAt(Offset offset) const {
  const std::lock_guard lock(mutex_);
  if (lineage_.offsets != Offsets::kNone && IsOn(latest_, lineage_.history)) {
    if (const auto time = timeline_.TimeBy(offset + lineage_.shift)) return *time;
  }
  return SourceNow(SteadyNow());
}

Result<StreamPoint> SourcePosition::Translate(const ReplicationPosition& position) const {
  const std::lock_guard lock(mutex_);
  if (lineage_.offsets != Offsets::kAligned) {
    return Error(Code::kRetry, "the source's offsets are not yet matched with the AOF's");
  }
  if (!position.offset || !IsOn(position, lineage_.history)) {
    return Error(Code::kRetry, "the source is on another replication history than the AOF");
  }
  // At the same offset it may hold other deadlines than its old master, and the AOF's readers learn
  // of a failover only from the link.
  const std::string& id = position.history.id;
  if (!id.empty() && id != lineage_.history.id && id != lineage_.history.previous_id) {
    return Error(Code::kRetry, "the source has failed over, and the link has yet to follow");
  }
  return StreamPoint{lineage_.epoch, *position.offset + -lineage_.shift};
}

std::string SourcePosition::NewToken() {
  const std::lock_guard lock(mutex_);
  return token_prefix_ + std::to_string(++tokens_);
}

void SourcePosition::ObserveMarker(Epoch epoch, const Marker& marker) {
  if (!marker.token.starts_with(token_prefix_)) return;
  {
    const std::lock_guard lock(mutex_);
    if (markers_.size() == kMaxMarkers) markers_.pop_back();
    markers_.emplace_front(marker.token, StreamPoint{epoch, marker.end});
  }
  marker_arrivals_.Notify();
}

std::optional<StreamPoint> SourcePosition::FindMarker(std::string_view token) const {
  const std::lock_guard lock(mutex_);
  for (const auto& [seen, point] : markers_) {
    if (seen == token) return point;
  }
  return std::nullopt;
}

}  // namespace keyferry::link

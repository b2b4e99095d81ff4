#include "proxy/link/source/source_position.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::link {
namespace {

using Offsets = Lineage::Offsets;

constexpr Millis kFreshFor = std::chrono::seconds(2);
constexpr size_t kMaxMarkers = 4096;
constexpr Millis kLongestRecall = std::chrono::hours(24 * 365);

}  // namespace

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

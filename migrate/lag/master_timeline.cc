#include "migrate/lag/master_timeline.h"

#include <algorithm>

namespace keyferry::lag {
namespace {

// Readings further apart than this only bracket a moment; they do not measure it.
constexpr Millis kResolution{500};
// Fewer changes than this are a burst or a PING, not a rate.
constexpr size_t kMarksForRate = 5;
constexpr double kLongestEstimateMs = 365 * 24 * 3600e3;

// The time that `bytes` take where `span_bytes` took `span`.
Millis AtRate(int64_t bytes, int64_t span_bytes, SteadyTime::duration span) {
  const double ms = std::chrono::duration<double, std::milli>(span).count() *
                    static_cast<double>(bytes) / static_cast<double>(span_bytes);
  return Millis(static_cast<int64_t>(std::min(ms, kLongestEstimateMs)));
}

}  // namespace

void MasterTimeline::Follow(std::string_view history) {
  if (history != history_) marks_.clear();
  history_ = history;
}

void MasterTimeline::Record(SteadyTime time, Offset offset) {
  if (!marks_.empty() && offset < marks_.back().offset) marks_.clear();
  if (!marks_.empty() && offset == marks_.back().offset) {
    marks_.back().last_seen = time;
    return;
  }
  if (marks_.size() == kMaxMarks) {
    // Every second mark of the older half goes, so the past gets coarser but is not forgotten.
    size_t kept = 0;
    for (size_t i = 0; i < kMaxMarks; i += i < kMaxMarks / 2 ? 2 : 1) marks_[kept++] = marks_[i];
    marks_.resize(kept);
  }
  marks_.push_back({offset, time, time});
}

std::vector<MasterTimeline::Mark>::const_iterator MasterTimeline::FirstBeyond(Offset offset) const {
  return std::ranges::upper_bound(marks_, offset, {}, &Mark::offset);
}

Millis MasterTimeline::SeenBeyond(Offset offset, SteadyTime now) const {
  const auto beyond = FirstBeyond(offset);
  if (beyond == marks_.end()) return {};
  return std::max(Millis(0), std::chrono::floor<Millis>(now - beyond->first_seen));
}

Delay MasterTimeline::AgeOf(Offset offset, SteadyTime now) const {
  const auto beyond = FirstBeyond(offset);
  if (beyond == marks_.end()) return {};
  const Millis seen = SeenBeyond(offset, now);
  const bool unseen = beyond == marks_.begin();
  if (!unseen && beyond->first_seen - (beyond - 1)->last_seen <= kResolution) return {seen};
  if (marks_.size() < kMarksForRate) return {seen, Basis::kAtLeast};
  const Mark& from = unseen ? marks_.front() : *(beyond - 1);
  const Mark& to = unseen ? marks_.back() : *beyond;
  const Millis earlier =
      AtRate(beyond->offset - offset, to.offset - from.offset, to.first_seen - from.last_seen);
  return {seen + earlier, Basis::kEstimated};
}

}  // namespace keyferry::lag

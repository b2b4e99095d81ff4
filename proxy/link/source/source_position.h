// Where a source is: its history, its offset and its clock, as it says them and in the AOF's terms.
#pragma once

#include <chrono>
#include <deque>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"
#include "core/net/loop.h"
#include "core/resp/info.h"
#include "proxy/aof/ledger.h"
#include "proxy/link/source/feed_options.h"

namespace keyferry::link {

struct ReplicationPosition {
  aof::Identity history;         // Before Redis 4.0, the run id.
  std::optional<Offset> offset;  // Redis 2.6 has none.
};

ReplicationPosition PositionOf(const resp::Info& info);
// Whether `position` is a point of the history `ours`.
bool IsOn(const ReplicationPosition& position, const aof::Identity& ours);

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

// How the AOF's current epoch relates to what the source says of itself.
struct Lineage {
  enum class Offsets {
    kAligned,    // The source's are the AOF's plus `shift`.
    kUnaligned,  // After SYNC, until the shift is found.
    kNone,       // The source tells none; only markers in the stream do.
  };

  Epoch epoch = Epoch::kNone;
  aof::Identity history;
  Offsets offsets = Offsets::kAligned;
  int64_t shift = 0;
};

// Safe from any thread.
class SourcePosition {
 public:
  // A write is dated midway between the samples round it, but no more than this before the later.
  // So a long gap errs on the late side, where no key is lost.
  static constexpr Millis kMostBackdating{15};

  // `past` is where the source stood before this process started.
  SourcePosition(Lineage lineage, std::vector<aof::Mark> past);

  [[nodiscard]] Lineage lineage() const;
  void SetLineage(Lineage lineage);
  void Align(Epoch epoch, int64_t shift);

  void ObserveTime(SourceClock::Micros unix_time, SteadyTime asked, SteadyTime answered);
  // Just after ObserveTime, where the source tells its time.
  void ObservePosition(const ReplicationPosition& position);
  // The source is out of reach.
  void LosePosition();

  // Nothing unless the source has just said so, and of the AOF's history.
  [[nodiscard]] std::optional<Offset> SourceOffset() const;
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const;
  [[nodiscard]] std::optional<Millis> ClockSkew() const;
  // The source's time when it wrote up to `offset`.
  [[nodiscard]] WallTime TimeAt(Offset offset) const;
  // kRetry if it is of another history, or of a promoted replica that the link has not reached.
  Result<StreamPoint> Translate(const ReplicationPosition& position) const;

  // A message that no other marker has.
  std::string NewToken();
  void ObserveMarker(Epoch epoch, const Marker& marker);
  [[nodiscard]] std::optional<StreamPoint> FindMarker(std::string_view token) const;
  net::Notifier& marker_arrivals() { return marker_arrivals_; }

 private:
  [[nodiscard]] WallTime SourceNow(SteadyTime now) const;
  [[nodiscard]] std::optional<Offset> FreshOffset() const;
  void RecallPast(const ReplicationPosition& first, SteadyTime now);

  const std::string token_prefix_;
  net::Notifier marker_arrivals_;

  mutable std::mutex mutex_;
  Lineage lineage_;
  std::vector<aof::Mark> past_;
  SourceClock clock_;
  OffsetTimeline timeline_;  // In the source's own offsets, of latest_'s history.
  ReplicationPosition latest_;
  std::optional<SteadyTime> latest_at_;
  uint64_t tokens_ = 0;
  std::deque<std::pair<std::string, StreamPoint>> markers_;
};

}  // namespace keyferry::link

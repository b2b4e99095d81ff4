// What is known of the source's offset and clock, in the AOF's terms. Safe from any thread.
#pragma once

#include <deque>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "core/net/loop.h"
#include "proxy/link/source/feed_options.h"
#include "proxy/link/source/offset_timeline.h"
#include "proxy/link/source/replication_position.h"

namespace keyferry::link {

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

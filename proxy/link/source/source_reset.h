// Keeping what we hold when the source comes back with another history and too few keys.
#pragma once

#include <optional>
#include <string_view>

#include "proxy/link/source/link_status.h"

namespace keyferry::link {

// What one reply to INFO says of the source's data.
struct SourceInfo {
  ReplicationPosition position;
  std::optional<uint64_t> keys;  // Nothing if it does not tell.
  bool loading = false;          // From its disk, or it waits for its master.
  bool replica = false;
  // Before Redis 4.0 a replica keeps its id, whatever it gets from its master.
  bool id_follows_data = true;
};

SourceInfo ParseSourceInfo(std::string_view info);
// Whether all that `history` holds led up to the source's present data.
bool Descends(const SourceInfo& source, const aof::History& history);

// The hold that is in force, and what the operator is told of it.
std::optional<SourceReset> HeldReset(const aof::Store& store);
Status HoldObstacle(const SourceReset& reset);

// For the thread that takes snapshots. Each judgement is kRetry while the source is held off.
class ResetGuard {
 public:
  explicit ResetGuard(const FeedParts& feed) : feed_(feed) {}

  // Whether a snapshot must be judged before it is taken.
  [[nodiscard]] bool armed() const;
  // Before the source is asked to sync. False if `source` does not tell enough.
  Result<bool> Check(net::Loop& loop, const SourceInfo& source);
  // For a source that is known to be on another history.
  Status CheckCount(net::Loop& loop, uint64_t source_keys);
  // The source is on our history.
  void Lift();

 private:
  const FeedParts& feed_;
};

}  // namespace keyferry::link

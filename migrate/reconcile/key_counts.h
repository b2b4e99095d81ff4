// Key counts of both sides at one point of every shard's stream, so that they compare exactly.
#pragma once

#include <deque>
#include <map>

#include "core/net/fan_out.h"
#include "migrate/apply/shards.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::migrate {

struct KeyCounts {
  std::map<Db, DbCounts> databases;  // By the target's numbers.
  std::string why_incomparable;

  // Every key is carried and none was in doubt, so the target should have at least the source's.
  [[nodiscard]] bool comparable() const { return why_incomparable.empty(); }
  [[nodiscard]] DbCounts total() const;
  [[nodiscard]] uint64_t missing() const;
  [[nodiscard]] uint64_t surplus() const;
};

// Puts requests to all the replays at once. Each stands still from the end of its first, for as
// long as this lives.
class ReplayBarrier {
 public:
  ReplayBarrier(net::Loop& loop, const Shards& shards);

  // One for each of shards(), in that order.
  template <typename Request>
  Status Ask(Millis timeout, std::vector<Request>& requests) {
    return fan_out_.Run(
        [&](net::Loop& loop, size_t i) { return turns_[i].Ask(loop, timeout, &requests[i]); });
  }
  [[nodiscard]] const std::vector<Shard*>& shards() const { return shards_; }

  // Moves each shard on to the source's present offset, and counts there.
  Result<KeyCounts> Count(const Journal& journal, RedisClient& target, Millis timeout,
                          CountKeysRequest::Then then = CountKeysRequest::Then::kHoldDeadlines);

 private:
  std::vector<Shard*> shards_;
  net::FanOut fan_out_;
  std::deque<RequestQueue::Turn> turns_;
};

}  // namespace keyferry::migrate

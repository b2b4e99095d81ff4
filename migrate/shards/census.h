// Key counts of both sides at one point of every shard's stream, so that they compare exactly.
#pragma once

#include <list>
#include <map>

#include "migrate/outcome/findings.h"
#include "migrate/shards/shards.h"

namespace keyferry::migrate {

struct Census {
  std::map<Db, KeyCounts> databases;  // By the target's numbers.
  std::string why_incomparable;

  // Every key is carried and none was in doubt, so the target should have at least the source's.
  [[nodiscard]] bool comparable() const { return why_incomparable.empty(); }
  [[nodiscard]] KeyCounts total() const;
  [[nodiscard]] uint64_t missing() const;
  [[nodiscard]] uint64_t surplus() const;
};

// The replays stand still for as long as this lives.
class Standstill {
 public:
  Standstill(net::Loop& loop, const Shards& shards);

  // On each shard in turn. A shard stands still from the end of its first job.
  Status ForEach(Millis patience, const Job& job);
  // Moves each shard on to the source's present offset and counts there, after `then`.
  Result<Census> Count(Shared& shared, Servers& target, Millis patience, const Job& then = HoldDue);
  static Status HoldDue(Session& session);

 private:
  net::Loop& loop_;
  std::list<Mailbox::Turn> turns_;
};

}  // namespace keyferry::migrate

// Keeps the claims of the migrations on our two sides, and judges them against ours.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <vector>

#include "core/client/redis_client.h"
#include "migrate/apply/claims/claim.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/journal/ownership.h"
#include "migrate/apply/journal/pending_sweep.h"

namespace keyferry::migrate {

// Where claims about a deployment are kept: on its masters, whichever member was named.
struct ClaimHolders {
  ServerIds ids;
  std::vector<Node*> masters;
  std::vector<std::unique_ptr<Node>> followed;  // Those that a replica has led to.
};
Result<ClaimHolders> FindClaimHolders(RedisClient& servers);
// Nothing where CLIENT LIST is forbidden.
Result<std::optional<std::vector<Claim>>> ReadClaims(Node& node);

// Safe from any thread.
class Rivals {
 public:
  enum class Standing {
    kAsking,    // Nothing is recorded, and any rival is an error.
    kStarting,  // Any rival is an error.
    kRunning,   // Of two that meet, the younger stops, and the older checks its keys.
  };

  Rivals(Journal& journal, const config::SelectionOptions& selection);

  // Takes up what the folder knows of the two sides, for as long as they are out of reach.
  void Restore();
  // Who the sources are. With `list`, also who else reads them or writes to them.
  Status LookAtSources(const std::vector<RedisClient*>& sources, bool list);
  void SetTargets(ServerIds ids);
  // For a migration whose folder does not have it yet.
  void SetJob(std::string job);
  [[nodiscard]] std::string job() const;
  // Lists who else uses the target, and judges all that is known.
  Status LookAtTarget(RedisClient& target, Standing standing);
  // For a job with no server as its source. Nothing is recorded.
  Status LookAtTargetAlone(RedisClient& target);

  [[nodiscard]] Claim claim() const;
  // The other migrations into our target, at the last look.
  [[nodiscard]] std::vector<Claim> neighbours() const;
  // The sides that would not say who uses them: "source", "target", both or neither.
  [[nodiscard]] std::set<std::string> unchecked() const;
  // Whether that migration had a claim on a source, at the last look.
  [[nodiscard]] bool RunsOnSource(const std::string& id) const;
  // Whether another migration has been seen to read our source.
  [[nodiscard]] bool source_shared() const { return source_shared_; }
  // Of the migrations between the same two sides, the oldest carries the published messages.
  [[nodiscard]] bool carries_messages() const { return carries_messages_; }
  // Fails if `--existing flush` would delete a neighbour's keys.
  Status CheckFlush(const RedisClient& target) const;

 private:
  Status Judge(Standing standing, std::vector<std::string>& clashed);
  Status CheckUnclaimedWriters(std::string_view client_list, const RedisClient& target) const;

  DataFolder& folder_;
  Ownership& ownership_;
  PendingSweep& pending_sweep_;
  std::atomic<bool> source_shared_ = false;
  std::atomic<bool> carries_messages_ = true;
  mutable std::mutex mutex_;
  Claim ours_;
  std::string job_;
  std::vector<Claim> on_sources_;
  std::vector<Claim> on_target_;
  std::set<std::string> unchecked_;
  const SteadyTime started_ = SteadyNow();
};

}  // namespace keyferry::migrate

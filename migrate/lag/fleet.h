// Judges the replicas of many masters at once. It writes no key.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "migrate/lag/inspection.h"
#include "migrate/lag/replica_memory.h"

namespace keyferry::lag {

// Addresses given and found, together.
inline constexpr size_t kMaxServers = 20000;

struct Expectations {
  size_t min_replicas = 0;
  std::optional<Millis> forget_after;  // A replica that is gone.
};

class Fleet {
 public:
  // A cluster's node stands for its masters, as does a sentinel; a replica stands for its master.
  Fleet(std::vector<config::Address> addresses, const InspectOptions& options,
        const Expectations& expected)
      : addresses_(std::move(addresses)),
        options_(options),
        min_replicas_(expected.min_replicas),
        replicas_(expected.forget_after) {}

  // A master that cannot be inspected is part of the report. Fails only with kStopped.
  // Later surveys know more of each master's past, and so can time a longer lag.
  Result<FleetReport> Survey(net::Loop& loop);

 private:
  std::vector<config::Address> addresses_;
  InspectOptions options_;
  size_t min_replicas_;
  ReplicaMemory replicas_;
  std::map<std::string, MasterTimeline> timelines_;
  // Where each given address led when it last answered.
  std::map<std::string, std::vector<config::Address>> leads_;
};

}  // namespace keyferry::lag

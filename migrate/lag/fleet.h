// Judges the replicas of many masters at once. It writes no key.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "migrate/lag/inspection.h"

namespace keyferry::lag {

// Addresses given and found, together.
inline constexpr size_t kMaxServers = 20000;

class Fleet {
 public:
  // A cluster's node stands for its masters, as does a sentinel; a replica stands for its master.
  Fleet(std::vector<config::Address> addresses, const InspectOptions& options)
      : addresses_(std::move(addresses)), options_(options) {}

  // A master that cannot be inspected is part of the report. Fails only with kStopped.
  // Later surveys know more of each master's past, and so can time a longer lag.
  Result<FleetReport> Survey(net::Loop& loop);

 private:
  std::vector<config::Address> addresses_;
  InspectOptions options_;
  std::map<std::string, MasterTimeline> timelines_;
};

}  // namespace keyferry::lag

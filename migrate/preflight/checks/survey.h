// What the masters of one side say of themselves. A figure that they withhold is unknown.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "core/client/redis_client.h"

namespace keyferry::migrate::check {

struct Master {
  std::string name;  // "source 10.0.0.1:6379".
  config::Address address;
  double share = 1;  // Of its deployment's slots.
  resp::Info info;   // Empty where INFO is forbidden.
  SteadyTime asked;  // When `info` was.
  std::optional<std::set<std::string>> modules;
  bool has_run_vadd = false;
  std::optional<Millis> skew;  // Its clock less ours.
  std::optional<std::string> output_buffer_limits;
  std::optional<std::string> keyspace_events;
  Millis snapshot_delay{0};                    // For which it waits before it forks.
  std::optional<uint64_t> written_per_second;  // Bytes.

  // The memory that its keys take.
  [[nodiscard]] uint64_t data_bytes() const;
};

using Masters = std::vector<Master>;

// Appends the deployment's masters.
Status Survey(RedisClient& servers, Masters& masters);

// Sets the write rate of those `masters` that are among `servers`, from what has changed since
// the survey.
Status MeasureWrites(RedisClient& servers, Masters& masters);

}  // namespace keyferry::migrate::check

// From what was seen of a replica to a verdict. No socket or clock is inside.
#pragma once

#include <optional>
#include <vector>

#include "core/base/status.h"
#include "migrate/lag/fleet_report.h"
#include "migrate/lag/listing.h"
#include "migrate/lag/local_socket.h"
#include "migrate/lag/master_timeline.h"

namespace keyferry::lag {

// Replicas acknowledge each second, so it takes this long to see that one stands still.
inline constexpr Millis kTimeout{1500};

struct Limits {
  Millis max_lag = std::chrono::seconds(1);
  std::optional<uint64_t> max_lag_bytes;
};

// One look at the master.
struct Sighting {
  SteadyTime time;
  std::optional<Offset> master;
  Listed listed;
  std::optional<LocalSocket> socket;
};

// A count of bytes that the replica has taken, beside the master's offset just before. Only
// changes in the two compare.
struct Movement {
  SteadyTime time;
  Offset master;
  int64_t taken = 0;
};

// What the replica itself said, where it was asked.
struct Testimony {
  Status failure;  // kTimeout if it took the connection and then gave no answer.
  bool answered = false;
  bool link_up = false;
  bool syncing = false;
  std::optional<int64_t> idle_seconds;  // Since it last received from its master.
  std::vector<Movement> progress;
  std::optional<SteadyTime> probe_sent;
  std::optional<SteadyTime> probe_arrived;
};

struct LagEvidence {
  std::vector<Sighting> sightings;  // At least one.
  Testimony testimony;
  bool never_synced = false;  // The master has counted PSYNC commands, but no SYNC.
};

struct Judgement {
  ReplicaReport report;
  bool settled = false;  // Whether there is no need to watch for longer.
};

Judgement Judge(const LagEvidence& evidence, const MasterTimeline& timeline, const Limits& limits);

}  // namespace keyferry::lag

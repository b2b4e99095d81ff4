// The writer's half of one shard's pipeline. It finds out from the checkpoint what the target
// holds, brings that up to the AOF's base if need be, and then follows the stream. Between batches
// it holds deadlines, repairs keys and serves requests.
#pragma once

#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/shards.h"
#include "migrate/apply/throttle.h"
#include "migrate/apply/wipe.h"

namespace keyferry::migrate {

struct ReplayDependencies {
  const Endpoints& endpoints;
  Rivals& rivals;
  FlushGate& flush_gate;
  Throttle& throttle;
  TargetClock& target_clock;
  Millis lag_threshold;
  bool scans;  // The link is a scan, and not a replica's.
};

// Connects again whenever the connection breaks. Returns after a FinishRequest, a failure, which
// the shard then shows, or a stop of `loop`. In auto mode a stop releases the held deadlines that
// are live.
void RunReplay(net::Loop& loop, Shard& shard, const ReplayDependencies& dependencies);

}  // namespace keyferry::migrate

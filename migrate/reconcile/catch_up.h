// Waiting for every shard to get somewhere. Each call ends with kTimeout at `give_up`.
#pragma once

#include "migrate/apply/shards.h"

namespace keyferry::migrate {

// The master whose writes the shard carries: a source may be a replica, of a replica even.
Result<config::Address> MasterOf(net::Loop& loop, const Shard& shard);

enum class Upstream { kSource, kMaster };

// Until all that the source, or its master, has written by now is applied; for a proxy, in the AOF.
Status ReachSource(net::Loop& loop, const Shards& shards, Upstream upstream, SteadyTime give_up);
// Which doubts need not be waited for, if they persist.
enum class Excused {
  kNone,
  kBulky,    // All, while any is about a large key. Its repair waits for a sweep to end.
  kByPause,  // As many as a short pause of the source would settle.
};

// Until deadlines that are due now have been held, and keys that are in doubt now repaired.
Status SettleDoubts(net::Loop& loop, const Shards& shards, Excused excused, SteadyTime give_up);

}  // namespace keyferry::migrate

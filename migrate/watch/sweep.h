// Compares every key of the unsettled slots with the source, and mends what differs.
#pragma once

#include "migrate/shards/shards.h"

namespace keyferry::migrate {

// Every shard first passes the source's present offset, so that none still has writes for a slot
// that it has given up. Of the keys that only the target has, those that are ours are deleted.
Status Sweep(net::Loop& loop, Shared& shared, Shards& shards, const SlotSet& slots);

}  // namespace keyferry::migrate

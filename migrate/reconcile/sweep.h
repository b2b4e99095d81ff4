// Compares every key of the unsettled slots with the source, and mends what differs.
#pragma once

#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/shards.h"
#include "migrate/reconcile/checker.h"

namespace keyferry::migrate {

// Every shard first passes the source's present offset, so that none still has writes for a slot
// that it has given up. Of the keys that only the target has, those that are ours are deleted.
Status Sweep(net::Loop& loop, Journal& journal, const Endpoints& endpoints, Shards& shards,
             const SlotSet& slots, const Checker::Found& on_difference);

}  // namespace keyferry::migrate

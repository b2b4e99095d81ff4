// The checks of a new migration, or of a new proxy's source.
#pragma once

#include "migrate/watch/watches.h"

namespace keyferry::migrate {

// Nothing is written to the target, or recorded in the folder, before every check has passed.
Status MakeFirstContact(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches);

// Refuses, flushes or leaves the keys that the target holds, as --existing says. Says
// whether any stay.
Result<bool> SettleExistingKeys(const Shared& shared, Servers& target);

}  // namespace keyferry::migrate

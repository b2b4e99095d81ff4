// The checks of a new migration, or of a new proxy's source.
#pragma once

#include "migrate/keys/abilities.h"
#include "migrate/verify/sides.h"
#include "migrate/watch/watches.h"

namespace keyferry::migrate {

// Nothing is written to the target, or recorded in the folder, before every check has passed.
Status MakeFirstContact(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches);

// The checks one by one. They only read.
Status CheckReachable(net::Loop& loop, const std::string& role, const config::Address& address);
// That no two of the sides are the same server.
Status CheckApart(Sides& sides);
// That the target has the databases, and that those which merge share no key.
Status CheckFit(Sides& sides, const Abilities& abilities);
// The target's keys in the selected slots.
Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target);

// Refuses, flushes or leaves the keys that the target holds, as --existing says. Says
// whether any stay.
Result<bool> SettleExistingKeys(const Shared& shared, Servers& target);

}  // namespace keyferry::migrate

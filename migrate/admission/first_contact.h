// The checks of a new migration, or of a new proxy's source.
#pragma once

#include "migrate/watch/watches.h"

namespace keyferry::migrate {

// Nothing is written to the target, or recorded in the folder, before every check has passed.
Status MakeFirstContact(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches);

}  // namespace keyferry::migrate

// Whether a data folder belongs to the migration that is asked for. An address may change, as
// long as the servers behind it can show that they are the same.
#pragma once

#include "migrate/shards/shards.h"

namespace keyferry::migrate {

// The settings that cannot change once keys have been written.
Status CheckSameJob(const Shared& shared);
Status CheckNotCutOver(const Shared& shared);
Status CheckSameSources(net::Loop& loop, Shared& shared, const Shards& shards);
Status CheckSameTarget(net::Loop& loop, Shared& shared);

}  // namespace keyferry::migrate

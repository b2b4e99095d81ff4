// Compares every selected key of the sources and the target, in both directions.
#pragma once

#include "migrate/outcome/findings.h"
#include "migrate/shards/shards.h"

namespace keyferry::migrate {

// With `shards`, through that running migration; null where there is none.
Result<Findings> RunVerify(net::Loop& loop, Shared& shared, Shards* shards,
                           const config::VerifyOptions& options, const VerifyObserver& observer);

}  // namespace keyferry::migrate

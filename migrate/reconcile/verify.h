// Compares every selected key of the sources and the target, in both directions.
#pragma once

#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/shards.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::migrate {

// With `shards`, through that running migration; null where there is none.
Result<Findings> RunVerify(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
                           Shards* shards, const config::VerifyOptions& options,
                           const VerifyObserver& observer);

// Straight from the servers that `options` name.
Result<Findings> VerifyAddresses(net::Loop& loop, const config::Options& options,
                                 const VerifyObserver& observer);

}  // namespace keyferry::migrate

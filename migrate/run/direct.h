// The jobs that go straight to the servers, and need no running migration.
#pragma once

#include "config/options.h"
#include "migrate/outcome/cutover.h"
#include "migrate/outcome/findings.h"
#include "proxy/net/loop.h"

namespace keyferry::migrate {

Result<Findings> VerifyAddresses(net::Loop& loop, const config::Options& options,
                                 const VerifyObserver& observer);
// Releases what a migration that was given up has left. Running migrations keep their holds and
// their checkpoints, unless it is forced.
Result<ReleaseCounts> ReleaseTarget(net::Loop& loop, const config::Address& target, bool force);

}  // namespace keyferry::migrate

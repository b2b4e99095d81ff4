// The jobs that go straight to the servers, and need no running migration.
#pragma once

#include "config/options.h"
#include "migrate/outcome/cutover.h"
#include "migrate/outcome/findings.h"
#include "proxy/net/loop.h"

namespace keyferry::migrate {

Result<Findings> VerifyAddresses(net::Loop& loop, const config::Options& options,
                                 const VerifyObserver& observer);
Result<ReleaseCounts> ReleaseTarget(net::Loop& loop, const config::Address& target);

}  // namespace keyferry::migrate

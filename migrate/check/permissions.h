// Finds out which of our commands a server would refuse, without running them: a server checks a
// command as it queues it in a transaction, and ours is never executed.
#pragma once

#include "config/options.h"
#include "migrate/check/finding.h"
#include "migrate/check/needs.h"
#include "proxy/net/loop.h"

namespace keyferry::migrate::check {

// For one server, on a connection of its own. Needs no permission, not even for INFO.
Status CheckPermissions(net::Loop& loop, Side side, const config::Address& address,
                        const config::Options& options, Findings& findings);

}  // namespace keyferry::migrate::check

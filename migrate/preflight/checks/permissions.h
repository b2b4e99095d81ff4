// Which of our commands a server would refuse, and how to have it allow them.
#pragma once

#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/preflight/checks/needs.h"
#include "migrate/report/finding.h"

namespace keyferry::migrate::check {

// For one server, on a connection of its own. Needs no permission, not even for INFO.
Status CheckPermissions(net::Loop& loop, Side side, const config::Address& address,
                        const config::Options& options, FindingList& findings);

}  // namespace keyferry::migrate::check

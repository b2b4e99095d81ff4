// A cluster's nodes pass messages on over their bus, where one may wait for tens of milliseconds
// after its PUBLISH has been answered.
#pragma once

#include "migrate/handover/servers.h"

namespace keyferry::migrate {

// Until every node has the messages that were published on any of them before the call. Where the
// servers do not let that be shown, it waits for longer than TCP delays an acknowledgement.
Status FlushClusterBus(net::Loop& loop, Servers& cluster);

}  // namespace keyferry::migrate

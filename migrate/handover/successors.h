// A master whose writes are paused does not answer Sentinel, whose pings wait behind its PUBLISH.
// Sentinel then promotes a replica, and the clients write to that. So those are paused as well.
#pragma once

#include <string>
#include <vector>

#include "core/client/node.h"

namespace keyferry::migrate {

struct Successors {
  std::vector<config::Address> pausable;
  std::vector<std::string> warnings;  // One for each of the rest.
};

// Adds the replicas that a Sentinel could promote in place of `master`; none if none watches it.
// `watched` says that one is known to.
Status FindSuccessors(net::Loop& loop, const config::Address& master, bool watched,
                      Successors& successors);

}  // namespace keyferry::migrate

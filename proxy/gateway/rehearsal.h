// Before a switch: whether the other side would let the gateway's clients in.
#pragma once

#include "proxy/gateway/locator.h"
#include "proxy/gateway/session/verb.h"

namespace keyferry::gateway {

// Makes each of `greetings` on each of `servers`, on a connection of its own. The error names no
// password.
Status Rehearse(net::Loop& loop, Locator& locator, const std::vector<config::Address>& servers,
                const std::vector<std::vector<Words>>& greetings);

}  // namespace keyferry::gateway

// Replaces the addresses of a cluster's nodes, wherever a reply names them.
#pragma once

#include <functional>

#include "config/address.h"
#include "proxy/gateway/session/verb.h"

namespace keyferry::gateway {

// Is given what a node is called, the name to connect to first, and gives the gateway's address for
// it. A host is empty where the server leaves it to the client.
using PublicAddress = std::function<config::HostPort(std::vector<config::HostPort>)>;

// `reply` is to `verb`, or else an error. One that names no node, or cannot be read, stays as it
// is.
void RewriteAddresses(Verb verb, bool tls, const PublicAddress& public_address, std::string& reply);

// Of a MOVED or ASK error.
std::optional<config::HostPort> RedirectIn(std::string_view error);

}  // namespace keyferry::gateway

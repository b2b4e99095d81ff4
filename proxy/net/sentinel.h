#pragma once

#include "config/address.h"
#include "proxy/base/status.h"
#include "proxy/net/loop.h"

namespace keyferry::net {

// The server that `address` stands for now: a Sentinel address gives its current master, and any
// other gives itself. kRetry if no sentinel answers, kFailed if none knows the name.
Result<config::Address> Locate(Loop& loop, const config::Address& address);

}  // namespace keyferry::net

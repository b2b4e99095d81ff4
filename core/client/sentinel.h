#pragma once

#include "config/address.h"
#include "core/base/status.h"
#include "core/net/loop.h"

namespace keyferry {

// The server that `address` stands for now: a Sentinel address gives its current master, and any
// other gives itself. kRetry if no sentinel answers, kFailed if none knows the name.
Result<config::Address> LocateMaster(net::Loop& loop, const config::Address& address);

}  // namespace keyferry

#pragma once

#include "config/address.h"
#include "core/base/status.h"
#include "core/net/loop.h"

namespace keyferry {

// Short, because a dead sentinel stands in the way of those listed after it.
inline constexpr Millis kSentinelTimeout = std::chrono::seconds(2);

// One of the sentinels of a Sentinel address, with their login.
config::Address SentinelAt(const config::Address& address, const config::HostPort& node);

// The server that `address` stands for now: a Sentinel address gives its current master, and any
// other gives itself. kRetry if no sentinel answers, kFailed if none knows the name.
Result<config::Address> LocateMaster(net::Loop& loop, const config::Address& address);

}  // namespace keyferry

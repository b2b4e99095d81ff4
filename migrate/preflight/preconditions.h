// What must hold before anything is copied. These checks only read.
#pragma once

#include "core/keys/capabilities.h"
#include "migrate/reconcile/deployments.h"

namespace keyferry::migrate {

// That the operator has accepted what a proxy as the target cannot promise.
Status CheckProxyOptions(const config::Options& options);
Status CheckReachable(net::Loop& loop, const std::string& role, const config::Address& address);
// kRetry while the target loads its own data, as its keys cannot be counted until then.
Status CheckLoaded(RedisClient& target);
// That the source can be read in the way that the options ask for.
Status CheckReadable(const config::Options& options, const RedisClient& source);
// That no two of the sides are the same server.
Status CheckApart(Deployments& sides);
// That no running migration would bring the same writes to the target, or take them back.
Status CheckNoRival(Deployments& sides, Rivals& rivals);

// That the target has the databases, and that those which merge share no key.
Status CheckFit(Deployments& sides, const Capabilities& capabilities);

}  // namespace keyferry::migrate

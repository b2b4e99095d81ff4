// What must hold of the servers before anything is copied, and what becomes of the keys that the
// target has already.
#pragma once

#include "core/keys/capabilities.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/journal/journal.h"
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

// Those in the selected slots, and under the prefix.
Result<uint64_t> CountExistingKeys(const Selection& selection, RedisClient& target);
// Fails unless --existing says what is to become of them, and a flush would take only what it may.
// Says whether there are any. The rivals must have been looked for.
Result<bool> CheckExistingKeys(config::Existing existing, const Selection& selection,
                               const Rivals& rivals, RedisClient& target);

// Fails if a flush would replace the target's keys with those of a copy that was never finished.
Status CheckSourceIsNoHalfCopy(const Rivals& rivals, RedisClient& source);

// Records their names in the folder, so that the replay builds on none of them.
Status NoteForeignKeys(Journal& journal, RedisClient& target);

}  // namespace keyferry::migrate

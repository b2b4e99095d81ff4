// Turns held deadlines into real ones.
#pragma once

#include <functional>
#include <vector>

#include "core/client/redis_client.h"
#include "core/keys/key_scan.h"
#include "core/keys/selection.h"
#include "migrate/apply/expiry/deadline_index.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::migrate {

struct ReleasePlan {
  WallTime now;  // By the target's clock.
  // Both may be empty. Whether to release a held deadline; and what to do before any is written.
  std::function<Result<bool>(const Expiring&, Deadline real)> choose;
  std::function<Status()> prepare;
};

// Releases those of `items` that are held in the target's database `db`.
Status ReleaseItems(RedisClient& target, Db db, const std::vector<Expiring>& items,
                    const ReleasePlan& plan, ReleaseCounts& counts);

// Releases the held deadlines of these keys, and of their fields. The database is the target's.
Status ReleaseKeys(RedisClient& target, const KeyList& list, ReleaseCounts& counts);

// Scans the target, and releases the keys that `is_ours`.
using KeyFilter = std::function<Result<bool>(Db db, std::string_view key)>;
Result<ReleaseCounts> ReleaseByScan(RedisClient& target, const KeyFilter& is_ours);

}  // namespace keyferry::migrate

// Turns held deadlines into real ones.
#pragma once

#include <functional>
#include <vector>

#include "migrate/expiry/deadlines.h"
#include "migrate/outcome/cutover.h"
#include "migrate/routing/key_scan.h"
#include "migrate/routing/selection.h"
#include "migrate/routing/servers.h"

namespace keyferry::migrate {

struct ReleasePlan {
  WallTime now;  // By the target's clock.
  // Both may be empty. Whether to release a held deadline; and what to do before any is written.
  std::function<Result<bool>(const Expiring&, Deadline real)> choose;
  std::function<Status()> prepare;
};

// Releases those of `items` that are held in the target's database `db`.
Status ReleaseItems(Servers& target, Db db, const std::vector<Expiring>& items,
                    const ReleasePlan& plan, ReleaseCounts& counts);

// Releases the held deadlines of these keys, and of their fields. The database is the target's.
Status ReleaseKeys(Servers& target, const KeyList& list, ReleaseCounts& counts);

// Scans the target, and releases the keys that `is_ours`.
using KeyFilter = std::function<Result<bool>(Db db, std::string_view key)>;
Result<ReleaseCounts> ReleaseByScan(Servers& target, const KeyFilter& is_ours);

}  // namespace keyferry::migrate

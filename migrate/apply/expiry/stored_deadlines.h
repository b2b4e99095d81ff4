// The deadlines that a server stores, of keys and of hash fields: reading them, and turning held
// ones into real ones.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "core/client/redis_client.h"
#include "core/keys/key_scan.h"
#include "core/keys/key_writer.h"
#include "core/keys/selection.h"
#include "migrate/apply/expiry/deadline_index.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::migrate {

// Exact to the millisecond. Nothing for one that is missing or has no deadline.
// `db` is the server's, whatever `items` say.
Result<std::vector<std::optional<Deadline>>> ReadStored(RedisClient& servers, Db db,
                                                        const std::vector<Expiring>& items);

// Whether a command from AppendExpire found its key or field.
bool FoundByExpire(Reply reply);

using FieldVisitor = std::function<Status(const std::vector<Expiring>& fields)>;
// Visits the fields of those `keys` that are hashes, in pieces.
Status ForEachField(RedisClient& servers, Db db, const std::vector<Expiring>& keys,
                    const FieldVisitor& visit);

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

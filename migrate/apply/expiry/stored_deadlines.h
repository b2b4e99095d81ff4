// Reading and writing the deadlines that a server stores, of keys and of hash fields.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "core/client/redis_client.h"
#include "core/keys/key_writer.h"
#include "migrate/apply/expiry/deadline_index.h"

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

}  // namespace keyferry::migrate

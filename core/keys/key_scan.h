// Walking a server's keys.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "core/client/redis_client.h"

namespace keyferry {

// Keys of one database.
struct KeyList {
  // A list is handed on once its names take this much, since each command on it copies them.
  static constexpr size_t kMostBytes = 512 << 10;

  Db db = 0;
  std::vector<std::string> keys;
};

using KeyListVisitor = std::function<Status(KeyList&)>;

// In parts of about kMostBytes, and not at all if it is empty.
Status VisitInParts(KeyList list, const KeyListVisitor& visit);

// Visits every key that is on the server throughout, about a thousand at a time. As with SCAN,
// a key may come twice if the server's table shrinks meanwhile.
// From Redis 6.0 it can keep to one `type`.
Status ScanKeys(Node& node, const KeyListVisitor& visit, std::string_view type = {});
Status ScanKeys(RedisClient& servers, const KeyListVisitor& visit, std::string_view type = {});

// About `count` keys picked at random, from each server and database by its share.
Status SampleKeys(RedisClient& servers, uint64_t count, const KeyListVisitor& visit);

// keyferry's own keys in a database that has `count` in all. None if it is too large to list.
Result<std::vector<std::string>> OwnKeysIn(Node& node, Db db, uint64_t count);
// Keys by database, without keyferry's own: those that can be listed, and at least `own`.
Result<std::map<Db, uint64_t>> CountKeys(Node& node, const std::map<Db, uint64_t>& own = {});
Result<std::map<Db, uint64_t>> CountKeys(RedisClient& servers,
                                         const std::map<Db, uint64_t>& own = {});

Status UnlinkKeys(RedisClient& servers, const KeyList& list);

// Those of `list`'s keys that exist, or that do not.
Result<std::vector<std::string>> FilterByExistence(RedisClient& servers, const KeyList& list,
                                                   bool existing);

}  // namespace keyferry

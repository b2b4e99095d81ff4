// Walking a server's keys.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "migrate/routing/servers.h"

namespace keyferry::migrate {

// Keys of one database.
struct KeyList {
  Db db = 0;
  std::vector<std::string> keys;
};

using KeyListVisitor = std::function<Status(KeyList&)>;

// Visits every key that is on the server throughout, about a thousand at a time. As with SCAN,
// a key may come twice if the server's table shrinks meanwhile.
Status ScanKeys(Node& node, const KeyListVisitor& visit);
Status ScanKeys(Servers& servers, const KeyListVisitor& visit);

// About `count` keys picked at random, from each server and database by its share.
Status SampleKeys(Servers& servers, uint64_t count, const KeyListVisitor& visit);

// Keys by database, without keyferry's own.
Result<std::map<Db, uint64_t>> CountKeys(Node& node);
Result<std::map<Db, uint64_t>> CountKeys(Servers& servers);

// Those of `list`'s keys that exist, or that do not.
Result<std::vector<std::string>> FilterByExistence(Servers& servers, const KeyList& list,
                                                   bool existing);

}  // namespace keyferry::migrate

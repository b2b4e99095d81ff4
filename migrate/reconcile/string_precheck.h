// A quick first comparison of small strings, which are most keys in most data sets. It reads both
// sides at once, with plain commands. Whatever it does not find the same goes the usual way.
#pragma once

#include <set>
#include <vector>

#include "core/keys/key_scan.h"

namespace keyferry::migrate {

class StringPrecheck {
 public:
  // Removes from `list` the keys that had the same value and deadline on both sides, and returns
  // them. That proves nothing of a key that was written to meanwhile.
  Result<std::vector<std::string>> RemoveEqual(RedisClient& source, RedisClient& target,
                                               Db target_db, KeyList& list);

 private:
  bool WorthTrying(const RedisClient& source, const RedisClient& target);

  // Deadlines are not asked for in a database until one side turns out to have some.
  std::set<Db> with_deadlines_;
  int lists_to_pass_ = 0;
  Requests ours_;
  Requests theirs_;
};

}  // namespace keyferry::migrate

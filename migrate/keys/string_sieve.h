// A quick first comparison of small strings, which are most keys in most data sets. MGET costs a
// server a fraction of what DUMP does. Whatever is not found the same goes the usual way.
#pragma once

#include <functional>
#include <set>

#include "migrate/routing/key_scan.h"

namespace keyferry::migrate {

class StringSieve {
 public:
  // Hands the small strings of `list` to `drop_same`, and leaves in it all that remain.
  static Status Sift(Servers& source, const Servers& target, KeyList& list,
                     const KeyListVisitor& drop_same);

  // `probe` ends the source's transaction, and `between` gets its reply before the target is read.
  // Both may be empty.
  using Between = std::function<Status(std::string_view probe_reply)>;
  // Removes from `list` the keys that are the same on both sides.
  Status DropSame(Servers& source, Servers& target, Db target_db, KeyList& list,
                  const std::vector<std::string>& probe = {}, const Between& between = {});

 private:
  // Deadlines are not asked for in a database until one side turns out to have some.
  std::set<Db> with_deadlines_;
};

}  // namespace keyferry::migrate

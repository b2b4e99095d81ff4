// Tells from the AOF which of some keys the source has written to.
#pragma once

#include <memory>
#include <string>
#include <unordered_set>
#include <vector>

#include "proxy/aof/store.h"

namespace keyferry::migrate {

// A key counts as written if any argument of a command is its name, in any database. All do if a
// command can change keys that it does not name, or if the AOF does not hold the stretch.
class WriteWatch {
 public:
  WriteWatch(aof::Store& store, StreamPoint from, std::vector<std::string> keys);

  // Reads on up to `to`, and gives the keys that were written since `from`.
  const std::vector<std::string>& WrittenBy(StreamPoint to);
  // As far as the AOF has come.
  bool AnyWrittenByNow();

 private:
  bool ReadUpTo(StreamPoint to);

  aof::Store& store_;
  StreamPoint from_;
  const std::vector<std::string> keys_;
  std::unique_ptr<aof::Cursor> cursor_;
  std::unordered_set<std::string_view> unwritten_;
  std::vector<std::string> written_;
  bool all_written_ = false;
};

}  // namespace keyferry::migrate

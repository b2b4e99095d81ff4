// The names of the keys that a shard may have written to the target: those in its AOF, and those
// in files that have left the AOF. Only these are ever deleted without being asked for.
#pragma once

#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <unordered_set>

#include "migrate/journal/key_log.h"
#include "migrate/routing/key_scan.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate {

// Safe from any thread.
class OwnedKeys {
 public:
  OwnedKeys(io::FileSystem& files, aof::Store& store, KeyLog log);

  // Notes the names in the AOF's retired files, and discards the files.
  Status Digest(net::Loop& loop);
  // Visits every name, perhaps more than once, leaving out the stream after `until`.
  Status ForEach(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);

  // Drops the list's duplicates and the names that `keep_existing` removes, once it has doubled or
  // sooner if space is short.
  Status Compact(bool short_of_space, const KeyListVisitor& keep_existing);

 private:
  Status DigestLocked(net::Loop& loop);
  Status NoteNames(net::Loop& loop, const aof::RetiredFile& file,
                   std::unordered_set<std::string>& recent);
  Status CopyDistinct(KeyLog& fresh, const KeyListVisitor& keep_existing);
  Status VisitAof(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);
  Status VisitList(const KeyListVisitor& visit);

  io::FileSystem& files_;
  aof::Store& store_;
  std::mutex mutex_;
  KeyLog log_;
  uint64_t compacted_size_ = 0;
};

}  // namespace keyferry::migrate

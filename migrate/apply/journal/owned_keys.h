// The names of the keys that a shard may have written to the target: those in its AOF, and those
// in files that have left the AOF. Only these are ever deleted without being asked for.
#pragma once

#include <mutex>
#include <optional>
#include <string>
#include <unordered_set>

#include "core/base/guarded.h"
#include "core/keys/key_scan.h"
#include "migrate/apply/journal/data_folder.h"
#include "migrate/apply/journal/key_log.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate {

// Safe from any thread.
class OwnedKeys {
 public:
  OwnedKeys(DataFolder& folder, size_t shard, aof::Store& store, KeyLog log);

  // For a key that was written although the AOF may not name it. It never waits for the disk.
  void Note(Db db, std::string_view key);

  // Notes the names in the AOF's retired files, and discards the files.
  Status Digest(net::Loop& loop);
  // Visits every name, perhaps more than once, leaving out the stream after `until`. If some have
  // been lost, it fails and names the file.
  Status ForEach(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);

  // Drops the list's duplicates and the names that `keep_existing` removes, once it has doubled or
  // sooner if space is short.
  Status Compact(bool short_of_space, const KeyListVisitor& keep_existing);

  // For when the target has none of the shard's keys left.
  Status Reset();

 private:
  // Those that need not be noted again.
  struct RecentNames {
    std::unordered_set<std::string> names;
    size_t bytes = 0;
  };

  // Records the loss, if the log is not as it was left.
  Status CheckLog();
  Status LoseLog();
  Status RecordSeal(uint64_t seal);
  [[nodiscard]] Status Loss() const;
  Status DigestLocked(net::Loop& loop);
  Status NoteNames(net::Loop& loop, const aof::RetiredFile& file, RecentNames& recent);
  Status VisitAof(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);
  Status VisitList(const KeyListVisitor& visit);

  DataFolder& folder_;
  size_t shard_;
  io::FileSystem& files_;
  aof::Store& store_;
  Guarded<std::vector<KeyEntry>> noted_;
  std::mutex mutex_;
  KeyLog log_;
  uint64_t compacted_size_ = 0;
};

// Records that the names in a file of that shard are no longer known.
Status RecordLostNames(DataFolder& folder, size_t shard, const std::string& path);

}  // namespace keyferry::migrate

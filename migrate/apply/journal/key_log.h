// An append-only file of key names, in checksummed blocks. See docs/internals/journal.md for the
// format.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"
#include "core/io/file_system.h"

namespace keyferry::migrate {

struct KeyEntry {
  Db db = 0;        // The source's.
  uint8_t tag = 0;  // The owner of the log says what it means.
  Deadline deadline;
  std::string key;
  std::string field;
};

// Holds no file open between calls, since an index has hundreds. Nothing is synced unless asked:
// what has been flushed survives the process, but not a power loss.
class KeyLog {
 public:
  // `size` is that of a file which is already there.
  KeyLog(io::FileSystem& files, std::string path, uint64_t size = 0);
  // For appending to a file that a crash may have left with a torn block at its end: one that is
  // cut short, or that a power loss has ended with zeros.
  static Result<KeyLog> Reopen(io::FileSystem& files, const std::string& path);

  void Append(Db db, std::string_view key, uint8_t tag = 0, Deadline deadline = {},
              std::string_view field = {});
  void Append(const KeyEntry& e) { Append(e.db, e.key, e.tag, e.deadline, e.field); }
  Status Flush();
  Status FlushIfLarge() { return buffered() >= kFlushBytes ? Flush() : Status(); }
  Status Sync();

  // Replaces `entries` with a thousand or two from `position` on, and gives the position after
  // them. A file that is missing, cut short or fails a checksum is kDamaged.
  Result<uint64_t> Read(uint64_t position, std::vector<KeyEntry>& entries);

  Status Clear();
  // Forgets what was appended since the log, with nothing buffered, had that size.
  Status CutBack(uint64_t size);
  // Takes the place of `other`, durably.
  Status MoveOver(KeyLog& other);

  // Tells the log as it is now from any other; 0 for an empty one. Nothing may be buffered.
  [[nodiscard]] uint64_t seal() const;
  // Whether the file still starts with all that it had under that seal.
  Result<bool> Extends(uint64_t seal);

  [[nodiscard]] uint64_t size() const { return flushed_ + buffer_.size(); }
  [[nodiscard]] size_t buffered() const { return buffer_.size(); }
  [[nodiscard]] const std::string& path() const { return path_; }

 private:
  static constexpr size_t kFlushBytes = 256 << 10;

  void SealBlock();

  io::FileSystem* files_;
  std::string path_;
  uint64_t flushed_;
  uint64_t last_crc_ = 0;  // Of the last block.
  std::string buffer_;
  size_t block_start_ = 0;  // Of the open block; the buffer's size if there is none.
};

// The size from which logs that were last compacted to `bytes` are worth compacting while the AOF
// waits for space. Left to grow as usual, their stale entries could keep it waiting for ever.
inline uint64_t CompactEarlyAt(uint64_t bytes) { return bytes + bytes / 4 + (64 << 10); }

// One string for a database and a key, for sets and maps.
std::string QualifiedName(Db db, std::string_view key);

}  // namespace keyferry::migrate

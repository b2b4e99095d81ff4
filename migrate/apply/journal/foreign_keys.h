// The keys that were on the target before the migration, and that it has not replaced. Nothing may
// build on one, or delete it. A hash table in a file, so memory stays flat.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#include "core/base/status.h"
#include "core/base/units.h"
#include "core/io/file_system.h"

namespace keyferry::migrate {

// Safe from any thread. Databases are the target's. Any call may find the file damaged.
class ForeignKeys {
 public:
  // Format 1 has no checksums, and does not count erasures.
  static constexpr int kFormat = 2;

  static Result<std::unique_ptr<ForeignKeys>> Create(io::FileSystem& files, const std::string& path,
                                                     uint64_t expected_keys);
  static Result<std::unique_ptr<ForeignKeys>> Open(io::FileSystem& files, const std::string& path,
                                                   int format = kFormat);

  Status Insert(Db db, std::string_view key);
  Result<bool> Contains(Db db, std::string_view key);
  Status Erase(Db db, std::string_view key);
  // If anything has changed.
  Status Sync();

  // It only ever rises, so a lower count than before shows an older copy of the file.
  [[nodiscard]] uint64_t erasures() const { return erasures_; }
  // The error for a file that cannot be trusted.
  [[nodiscard]] Status Damaged() const;

 private:
  struct Place {
    uint64_t cell;  // The key's, or the empty one that ends its probe.
    bool found;
  };

  ForeignKeys(std::unique_ptr<io::File> file, std::string path, uint64_t cells, bool checked)
      : file_(std::move(file)), path_(std::move(path)), cells_(cells), checked_(checked) {}

  [[nodiscard]] uint64_t HashOf(Db db, std::string_view key) const;
  [[nodiscard]] uint64_t Encode(uint64_t cell, uint64_t value) const;
  [[nodiscard]] Result<uint64_t> Decode(uint64_t cell, uint64_t stored) const;
  Result<uint64_t> ReadErasures();
  Result<Place> Find(uint64_t hash);
  Status Write(uint64_t cell, uint64_t value);

  std::mutex mutex_;
  std::unique_ptr<io::File> file_;
  std::string path_;
  uint64_t cells_;  // One more follows them in format 2, with the count of erasures.
  bool checked_;
  std::atomic<uint64_t> erasures_ = 0;
  std::atomic<bool> unsynced_ = false;
};

}  // namespace keyferry::migrate

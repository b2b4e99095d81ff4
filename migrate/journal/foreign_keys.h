// The keys that were on the target before the migration, and that it has not replaced. The first
// write to one must not build on what is there. A hash table in a file, so memory stays flat.
#pragma once

#include <memory>
#include <mutex>
#include <string>

#include "proxy/base/units.h"
#include "proxy/io/file_system.h"

namespace keyferry::migrate {

// Safe from any thread. Databases are the target's.
class ForeignKeys {
 public:
  static Result<std::unique_ptr<ForeignKeys>> Create(io::FileSystem& files, const std::string& path,
                                                     uint64_t expected_keys);
  static Result<std::unique_ptr<ForeignKeys>> Open(io::FileSystem& files, const std::string& path);

  Status Insert(Db db, std::string_view key);
  Result<bool> Contains(Db db, std::string_view key);
  Status Erase(Db db, std::string_view key);
  Status Sync() { return file_->Sync(); }

 private:
  struct Place {
    uint64_t position;  // Of the key's cell, or of the empty one that ends its probe.
    bool found;
  };

  ForeignKeys(std::unique_ptr<io::File> file, uint64_t cells)
      : file_(std::move(file)), cells_(cells) {}
  Result<Place> Find(uint64_t hash);
  Status Write(uint64_t position, uint64_t cell);

  std::mutex mutex_;
  std::unique_ptr<io::File> file_;
  uint64_t cells_;
};

}  // namespace keyferry::migrate

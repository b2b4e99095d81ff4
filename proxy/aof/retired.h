// The folder where files that have left the AOF wait for the replay to note their keys.
#pragma once

#include <string>
#include <vector>

#include "core/io/file_system.h"
#include "proxy/aof/layout.h"
#include "proxy/aof/view.h"

namespace keyferry::aof {

class RetiredFolder {
 public:
  RetiredFolder(io::FileSystem& files, const Layout& layout) : files_(files), layout_(layout) {}

  // Takes these files out of the AOF's folder, durably. Absent ones are passed over. From one
  // thread at a time.
  Status Take(const std::vector<std::string>& names);
  // Oldest first.
  Result<std::vector<RetiredFile>> List();

  // What the file at `path`, or its receipt, was called in the AOF.
  static std::string FormerName(std::string_view path);
  // Makes a durable, empty file that says that the one at `path` was discarded, and not lost.
  // Returns its path.
  Result<std::string> WriteReceipt(const std::string& path);
  Result<std::vector<std::string>> Receipts();

 private:
  io::FileSystem& files_;
  const Layout& layout_;
  uint64_t last_number_ = 0;
};

}  // namespace keyferry::aof

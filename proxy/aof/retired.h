// The folder where files that have left the AOF wait for the replay to note their keys.
#pragma once

#include <string>
#include <vector>

#include "proxy/aof/layout.h"
#include "proxy/aof/view.h"
#include "proxy/io/file_system.h"

namespace keyferry::aof {

class RetiredFolder {
 public:
  RetiredFolder(io::FileSystem& files, const Layout& layout) : files_(files), layout_(layout) {}

  // Takes these files out of the AOF's folder, durably. Absent ones are passed over. From one
  // thread at a time.
  Status Take(const std::vector<std::string>& names);
  // Oldest first.
  Result<std::vector<RetiredFile>> List();

 private:
  io::FileSystem& files_;
  const Layout& layout_;
  uint64_t last_number_ = 0;
};

}  // namespace keyferry::aof

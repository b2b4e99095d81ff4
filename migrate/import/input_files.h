// The files that a path stands for, opened and found sound.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/io/file_system.h"
#include "core/net/loop.h"

namespace keyferry::migrate::import {

// An RDB, then commands; either may be absent. What is appended after it was opened is not seen.
struct InputFile {
  std::string name;
  std::unique_ptr<io::ByteSource> bytes;  // Reads end with kStopped once the loop is stopped.
  uint64_t rdb_size = 0;
  uint64_t size = 0;
};

// In the order of loading.
using InputFiles = std::vector<InputFile>;

// Reads every byte once. The error for a file that is cut or corrupt names it and the cause.
Result<InputFiles> OpenInput(net::Loop& loop, const std::string& path,
                             const std::string& spool_dir);

}  // namespace keyferry::migrate::import

// How much of one AOF file is sound, by redis-check-aof's rules and in flat memory.
#pragma once

#include <cstdint>
#include <string>

#include "core/io/file_system.h"

namespace keyferry::aof_tools {

struct Analysis {
  uint64_t size = 0;
  uint64_t ok_up_to = 0;  // Never inside a transaction.
  uint64_t lines = 0;     // Of RESP that were read, those of an unfinished command included.
  std::string problem;    // What ended the reading early. Printable.

  [[nodiscard]] uint64_t diff() const { return size - ok_up_to; }
};

Result<bool> StartsWithRdb(io::ByteSource& file, uint64_t size);

// Decodes every value of the RDB that `file` starts with, and gives its length. kTruncated or
// kDamaged if it is not sound.
Result<uint64_t> CheckRdb(io::ByteSource& file);

// Reads the commands from position `start`. Only a failure to read the file is an error.
Result<Analysis> AnalyzeCommands(io::ByteSource& file, uint64_t start, uint64_t size);

}  // namespace keyferry::aof_tools

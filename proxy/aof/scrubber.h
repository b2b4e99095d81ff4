// Finds files of the AOF that were deleted, cut or changed, although nobody reads them.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "core/io/file_system.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

struct Catalog;

// For the syncer's thread, which alone removes files.
class Scrubber {
 public:
  explicit Scrubber(Catalog& catalog) : catalog_(catalog) {}

  // Lists the folder, and reads a bounded part of the files that are in question. Damage ends the
  // history. An error means that this is still to be done.
  Status Scrub();

 private:
  struct ScrubState {
    std::optional<io::DirEntry> entry;
    bool closed = false;
    std::optional<FileChecksum> goal;  // What a check that is under way must come to.
    FileChecksum checked;
  };

  Status Inspect(const io::DirEntry& entry, const FileChecksum& written, bool closed);
  Status ReadOn(const std::string& name, const FileChecksum& goal, FileChecksum& checked);

  Catalog& catalog_;
  std::map<std::string, ScrubState> known_;
  uint64_t allowance_ = 0;  // Bytes that this call may still read.
};

}  // namespace keyferry::aof

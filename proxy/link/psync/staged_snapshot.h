// A snapshot that waits beside the AOF, because only its own keys can show a reset of the source.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "core/io/file_system.h"
#include "proxy/aof/checksums.h"
#include "proxy/link/psync/replica_connection.h"

namespace keyferry::link {

// Destroying it removes the file, and so does the next start after a crash.
class StagedSnapshot {
 public:
  StagedSnapshot(io::FileSystem& files, const std::string& shard_dir,
                 ReplicaConnection& connection);
  ~StagedSnapshot();
  StagedSnapshot(const StagedSnapshot&) = delete;
  StagedSnapshot& operator=(const StagedSnapshot&) = delete;

  Status Append(std::string_view bytes);
  Result<uint64_t> CountKeys();
  // Gives `sink` all that was appended. kDamaged if that has changed on the disk.
  Status Replay(const std::function<Status(std::string_view)>& sink);

 private:
  io::FileSystem& files_;
  const std::string path_;
  ReplicaConnection& connection_;  // Kept alive meanwhile.
  std::unique_ptr<io::File> file_;
  aof::BlockChecksums sums_;
};

}  // namespace keyferry::link

// A snapshot's own word on its place in the stream.
#pragma once

#include <optional>
#include <string>

#include "core/base/units.h"
#include "core/io/file_system.h"

namespace keyferry::aof {

// The replication state that an RDB records from Redis 4.0 on.
struct RdbHead {
  std::string id;
  std::optional<Offset> offset;
  Db db = 0;
};

// Whatever stops the reading is for those who load the snapshot to judge.
RdbHead ReadRdbHead(io::ByteSource& rdb);

}  // namespace keyferry::aof

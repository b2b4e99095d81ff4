// A connection from its SYNC or PSYNC on. It reads the AOF at the replica's own pace, so a slow
// replica costs a few buffers and holds up nobody.
#pragma once

#include <optional>
#include <string>

#include "proxy/net/stream.h"
#include "proxy/serve/shard.h"

namespace keyferry::serve {

// Bounds a command from any client.
inline constexpr size_t kMaxRequestBytes = 64 << 10;

struct SyncRequest {
  config::HostPort address;  // As announced.
  bool psync = false;
  bool psync2 = false;  // It can be told of a new id.
  bool snapshot_only = false;
  std::string id;             // Of the history that it has,
  std::optional<Offset> had;  // and how much of it.
};

// Returns true if the request was refused with an error reply, and the connection may go on.
bool Replicate(Shard& shard, net::Stream& stream, const SyncRequest& request);

}  // namespace keyferry::serve

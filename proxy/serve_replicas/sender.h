// A connection from its SYNC or PSYNC on. It reads the AOF at the replica's own pace, so a slow
// replica costs a few buffers and holds up nobody.
#pragma once

#include "core/net/stream.h"
#include "proxy/serve_replicas/offer.h"
#include "proxy/serve_replicas/served_shard.h"

namespace keyferry::serve {

// Returns true if the request was refused with an error reply, and the connection may go on.
bool Replicate(ServedShard& shard, net::Stream& stream, const ReplicaRequest& request);

}  // namespace keyferry::serve

// A connection from its SYNC or PSYNC on. It reads the AOF at the replica's own pace, so a slow
// replica costs a few buffers and holds up nobody.
#pragma once

#include "proxy/net/stream.h"
#include "proxy/serve/offer.h"
#include "proxy/serve/shard.h"

namespace keyferry::serve {

// Returns true if the request was refused with an error reply, and the connection may go on.
bool Replicate(Shard& shard, net::Stream& stream, const SyncRequest& request);

}  // namespace keyferry::serve

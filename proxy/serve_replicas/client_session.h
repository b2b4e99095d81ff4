#pragma once

#include "core/net/stream.h"
#include "proxy/serve_replicas/served_shard.h"

namespace keyferry::serve {

// Answers one connection's commands until it ends. None of them changes anything.
void Converse(ServedShard& shard, net::Stream& stream);

}  // namespace keyferry::serve

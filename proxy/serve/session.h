#pragma once

#include "proxy/net/stream.h"
#include "proxy/serve/shard.h"

namespace keyferry::serve {

// Answers one connection's commands until it ends. None of them changes anything.
void Converse(Shard& shard, net::Stream& stream);

}  // namespace keyferry::serve

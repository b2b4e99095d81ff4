// INFO and ROLE, as a replica answers them.
#pragma once

#include <optional>
#include <string>

#include "core/resp/command.h"
#include "proxy/serve_replicas/served_shard.h"

namespace keyferry::serve {

// The text of the `sections` asked for; of all, if none is. With `claimed_master`, it shows a
// working link to that server.
std::string InfoText(const ServedShard& shard, resp::Args sections,
                     const std::optional<config::HostPort>& claimed_master);
// The whole reply.
std::string RoleReply(const ServedShard& shard);

}  // namespace keyferry::serve

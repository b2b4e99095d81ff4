// INFO and ROLE, as a replica answers them.
#pragma once

#include <optional>
#include <string>

#include "proxy/resp/command.h"
#include "proxy/serve/shard.h"

namespace keyferry::serve {

// The text of the `sections` asked for; of all, if none is. With `claimed_master`, it shows a
// working link to that server.
std::string InfoText(const Shard& shard, resp::Args sections,
                     const std::optional<config::HostPort>& claimed_master);
// The whole reply.
std::string RoleReply(const Shard& shard);

}  // namespace keyferry::serve

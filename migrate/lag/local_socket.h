// A master cannot tell a replica that reads from one whose kernel merely buffers for it, which it
// does for megabytes. Where the replica is on this machine, the kernel can.
#pragma once

#include <cstdint>
#include <optional>

#include "config/address.h"

namespace keyferry::lag {

struct LocalSocket {
  int64_t read_bytes = 0;  // By its owner, since it was opened.
  int64_t unread_bytes = 0;
};

// The TCP socket at `local` that is connected to `remote`, as `ss` would show it.
std::optional<LocalSocket> FindLocalSocket(const config::HostPort& local,
                                           const config::HostPort& remote);

}  // namespace keyferry::lag

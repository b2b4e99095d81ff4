// Watches one master until each of its replicas can be judged.
#pragma once

#include "core/client/node.h"
#include "migrate/lag/judge.h"

namespace keyferry::lag {

struct InspectOptions {
  Limits limits;
  Millis window = std::chrono::seconds(2);  // The longest that a master is watched.
  Millis timeout = std::chrono::seconds(1);
  bool probe = false;
};

// `info` is the whole INFO that `client`, connected to `master`, has just given.
Result<MasterReport> Inspect(Node& client, const config::Address& master, resp::Info info,
                             const InspectOptions& options, MasterTimeline& timeline);

}  // namespace keyferry::lag

// Where a source says that it is: which history, and how far along it.
#pragma once

#include <optional>

#include "core/resp/info.h"
#include "proxy/aof/ledger.h"

namespace keyferry::link {

struct ReplicationPosition {
  aof::Identity history;         // Before Redis 4.0, the run id.
  std::optional<Offset> offset;  // Redis 2.6 has none.
};

ReplicationPosition PositionOf(const resp::Info& info);
// Whether `position` is a point of the history `ours`.
bool IsOn(const ReplicationPosition& position, const aof::Identity& ours);

}  // namespace keyferry::link

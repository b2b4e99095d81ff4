// Where a source says that it is: which history, and how far along it.
#pragma once

#include <optional>

#include "proxy/aof/ledger.h"
#include "proxy/resp/info.h"

namespace keyferry::link {

struct Position {
  aof::Identity history;         // Before Redis 4.0, the run id.
  std::optional<Offset> offset;  // Redis 2.6 has none.
};

Position PositionOf(const resp::Info& info);
// Whether `position` is a point of the history `ours`.
bool IsOn(const Position& position, const aof::Identity& ours);

}  // namespace keyferry::link

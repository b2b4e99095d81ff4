// Which keys a stretch of the stream may have changed.
#pragma once

#include <string>
#include <vector>

#include "proxy/aof/store.h"

namespace keyferry::migrate {

// Those of `keys` that a command between the two points names, in any database. All of them if a
// command there can change keys that it does not name, or if the AOF does not hold the stretch.
std::vector<std::string> WrittenBetween(aof::Store& store, StreamPoint from, StreamPoint to,
                                        std::vector<std::string> keys);

}  // namespace keyferry::migrate

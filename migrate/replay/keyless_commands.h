// The commands that are about no one key: flushes, SWAPDB, messages, scripts and functions.
#pragma once

#include <optional>

#include "migrate/replay/batch.h"
#include "migrate/replay/shard_state.h"
#include "proxy/resp/command_table.h"

namespace keyferry::migrate {

// A flush that must spare others' keys, and so is done by deleting the shard's own by name.
struct Wipe {
  std::optional<Db> db;  // The source's; nothing for all.
};

// With `owns_dbs`, a flush or a swap may pass as it is.
Result<std::optional<Wipe>> TranslateKeyless(ShardState& shard, const Abilities& target,
                                             resp::Role role, const aof::Entry& entry,
                                             bool owns_dbs, Batch& batch);

}  // namespace keyferry::migrate

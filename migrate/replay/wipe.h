// Deletes a shard's keys from the target by name, and leaves every other key alone.
#pragma once

#include "migrate/keys/abilities.h"
#include "migrate/replay/shard_state.h"

namespace keyferry::migrate {

// Of one source database or all, as written up to `until` or at any time. Safe to repeat.
Status WipeOwnedKeys(ShardState& shard, Servers& target, const Abilities& abilities,
                     std::optional<Db> db, std::optional<Offset> until);

}  // namespace keyferry::migrate

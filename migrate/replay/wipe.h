// Deleting many keys from the target at once.
#pragma once

#include <optional>

#include "migrate/keys/abilities.h"
#include "migrate/replay/shard_state.h"

namespace keyferry::migrate {

// Deletes a shard's keys by name, and leaves every other key alone. Of one source database or all,
// as written up to `until` or at any time. Safe to repeat.
Status WipeOwnedKeys(ShardState& shard, Servers& target, const Abilities& abilities,
                     std::optional<Db> db, std::optional<Offset> until);

// The target's keys in the selected slots and under the prefix, whoever wrote them.
Status ScanShare(const Selection& selection, Servers& target, const KeyListVisitor& visit);
// --existing flush: deletes all of those, unless a running migration has keys among them.
Status FlushExistingKeys(Shared& shared, Servers& target);

}  // namespace keyferry::migrate

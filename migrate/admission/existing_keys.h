// --existing: the keys that a target holds before anything is copied.
#pragma once

#include "migrate/replay/shared.h"

namespace keyferry::migrate {

// Those in the selected slots, and under the prefix.
Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target);
// Refuses, flushes or leaves them. Says whether any stay.
Result<bool> SettleExistingKeys(const Shared& shared, Servers& target);
// Records their names in the folder, so that the replay builds on none of them.
Status NoteForeignKeys(Shared& shared, Servers& target);

}  // namespace keyferry::migrate

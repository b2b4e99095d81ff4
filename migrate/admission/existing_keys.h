// --existing: the keys that a target holds before anything is copied.
#pragma once

#include "migrate/replay/shared.h"

namespace keyferry::migrate {

// Those in the selected slots, and under the prefix.
Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target);
// Fails unless --existing says what is to become of them, and a flush would take only what it may.
// Says whether there are any. The rivals must have been looked for.
Result<bool> CheckExistingKeys(const Shared& shared, Servers& target);

// Fails if a flush would replace the target's keys with those of a copy that was never finished.
Status CheckSourceIsNoHalfCopy(const Shared& shared, Servers& source);

// Records their names in the folder, so that the replay builds on none of them.
Status NoteForeignKeys(Shared& shared, Servers& target);

}  // namespace keyferry::migrate

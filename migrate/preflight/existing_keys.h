// --existing: the keys that a target holds before anything is copied.
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/journal/journal.h"
#pragma once

namespace keyferry::migrate {

// Those in the selected slots, and under the prefix.
Result<uint64_t> CountExistingKeys(const Selection& selection, RedisClient& target);
// Fails unless --existing says what is to become of them, and a flush would take only what it may.
// Says whether there are any. The rivals must have been looked for.
Result<bool> CheckExistingKeys(config::Existing existing, const Selection& selection,
                               const Rivals& rivals, RedisClient& target);

// Fails if a flush would replace the target's keys with those of a copy that was never finished.
Status CheckSourceIsNoHalfCopy(const Rivals& rivals, RedisClient& source);

// Records their names in the folder, so that the replay builds on none of them.
Status NoteForeignKeys(Journal& journal, RedisClient& target);

}  // namespace keyferry::migrate

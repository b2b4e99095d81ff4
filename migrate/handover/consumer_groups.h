// Before 7.4, a source does not stream how many entries a consumer group has read, so the group's
// lag would be wrong on the target. The cutover copies those counts.
#pragma once

#include "core/keys/key_scan.h"

namespace keyferry::migrate {

// For the groups of these streams that stand at the same entry on both sides. Keys
// that are no streams there are passed over.
Status CopyEntriesRead(RedisClient& source, const KeyList& streams, RedisClient& target,
                       Db target_db);

}  // namespace keyferry::migrate

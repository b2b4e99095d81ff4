// Before 7.4, a source does not stream how many entries a consumer group has read, so the group's
// lag would be wrong on the target. The cutover copies those counts.
#pragma once

#include "migrate/replay/session.h"

namespace keyferry::migrate {

// For the groups of these streams that stand at the same entry on both sides. The database is the
// source's. Keys that are no streams there are passed over.
Status CopyEntriesRead(Session& session, const KeyList& streams);

}  // namespace keyferry::migrate

// What is checked, and recorded in the folder, before anything is copied.
#pragma once

#include "migrate/watch/watches.h"

namespace keyferry::migrate {

// Leaves the shards open but not started. A new folder needs both sides in reach; one that
// resumes needs neither, but must be this migration's.
Status Admit(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches);

}  // namespace keyferry::migrate

// The checks of a new migration, or of a new proxy's source.
#pragma once

#include "config/options.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/reconcile/watch/watches.h"

namespace keyferry::migrate {

// Nothing is written to the target, or recorded in the folder, before every check has passed.
Status MakeFirstContact(net::Loop& loop, const config::Options& options, Journal& journal,
                        const Endpoints& endpoints, Rivals& rivals, Shards& shards,
                        Watches& watches);

}  // namespace keyferry::migrate

// Whether a data folder belongs to the migration that is asked for. An address may change, as
// long as the servers behind it can show that they are the same.
#pragma once

#include "config/options.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/shards.h"

namespace keyferry::migrate {

// The settings that cannot change once keys have been written.
Status CheckSameJob(const config::Options& options, const Journal& journal,
                    const Endpoints& endpoints);
Status CheckNotCutOver(const Journal& journal);
Status CheckSameSources(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
                        const Shards& shards);
Status CheckSameTarget(net::Loop& loop, const config::Options& options, Journal& journal,
                       const Endpoints& endpoints);

}  // namespace keyferry::migrate

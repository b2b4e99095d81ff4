// What is checked, and recorded in the folder, before anything is copied.
#pragma once

#include "config/options.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/reconcile/watch/watches.h"

namespace keyferry::migrate {

// Leaves the shards open but not started. A new folder needs both sides in reach; one that
// resumes needs neither, but must be this migration's.
Status Admit(net::Loop& loop, const config::Options& options, Journal& journal,
             const Endpoints& endpoints, Rivals& rivals, Shards& shards, Watches& watches);

// Two of its steps, which a leg after a switch takes by itself.
Status RecordSources(net::Loop& loop, const config::Options& options, Journal& journal,
                     const Endpoints& endpoints, Shards& shards);
void NoteRunning(const config::Options& options, const Selection& selection, FolderRecord& record);

}  // namespace keyferry::migrate

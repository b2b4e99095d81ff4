// What a batch that the target has run means for the journal: which keys are now in doubt.
#pragma once

#include "migrate/apply/command_catalog.h"
#include "migrate/apply/shard_state.h"
#include "migrate/translate/batch.h"

namespace keyferry::migrate {

// On disk when it returns. Fails for a refusal that no repair can make good.
Status RecordConsequences(ShardState& shard, CommandCatalog& catalog, const Batch& batch);

}  // namespace keyferry::migrate

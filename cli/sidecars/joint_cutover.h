#pragma once

#include <vector>

#include "cli/sidecars/merge.h"
#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::cli {

// Cuts over the sidecars, and sums their outcomes. Of several, none does anything final
// before all are paused and checked. A stop of `loop` calls the cutover off if there is still time,
// but is never the answer: that is whatever the sidecars then did.
Result<migrate::CutoverOutcome> CutOverTogether(net::Loop& loop,
                                                const std::vector<FolderReport>& sidecars,
                                                const config::CutoverOptions& options);

// The same for a switch. Once all have recorded it, `move_clients` runs, and says whether it did.
Result<migrate::CutoverOutcome> SwitchTogether(net::Loop& loop,
                                               const std::vector<FolderReport>& sidecars,
                                               const config::CutoverOptions& options,
                                               const config::SwitchOptions& switching,
                                               const std::function<bool()>& move_clients);

}  // namespace keyferry::cli

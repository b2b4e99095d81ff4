// A cutover or a switch of several sidecars as one. The first of them is the decider: its own
// durable record is the decision, and no other goes ahead before that exists.
#pragma once

#include <vector>

#include "cli/sidecars/merge.h"
#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::cli {

// A cutover that has been decided, so that the clients may move.
struct DecidedCutover {
  migrate::CutoverOutcome outcome;  // Summed over the sidecars.
  std::string joint_id;             // Empty for a single sidecar.
  Status unconfirmed;               // Why a sidecar is not known to have heard of it.
};

// A stop of `loop` calls the cutover off if there is still time, but is never the answer: that is
// whatever the sidecars then did.
Result<DecidedCutover> CutOverTogether(net::Loop& loop, const std::vector<SidecarReport>& sidecars,
                                       const config::CutoverOptions& options);

// The same for a switch. Once all have recorded it, `move_clients` runs, and says whether it did.
Result<migrate::CutoverOutcome> SwitchTogether(net::Loop& loop,
                                               const std::vector<SidecarReport>& sidecars,
                                               const config::CutoverOptions& options,
                                               const config::SwitchOptions& switching,
                                               const std::function<bool()>& move_clients);

}  // namespace keyferry::cli

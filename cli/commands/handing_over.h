// What `cutover`, `switch` and `finish` have in common.
#pragma once

#include "cli/commands/subcommand.h"
#include "cli/sidecars/muster.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::cli {

// Fails unless each runs, and none is a proxy.
Status CheckCanHandOver(const Muster& muster);

// Asks, unless --yes is given. `what` is the name of the command.
Status Consent(const Invocation& invocation, const std::string& question, std::string_view what);

// "; warning: ..." for each that `outcome` has, to follow a pair's result.
std::string Afterthoughts(const migrate::CutoverOutcome& outcome);

// The clients are to move from `report`'s source to its target. Gives the hook's exit status.
int RunHook(const std::string& command, const migrate::Report& report,
            migrate::CutoverOutcome& outcome);

}  // namespace keyferry::cli

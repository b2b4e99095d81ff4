// What `cutover`, `switch` and `finish` have in common.
#pragma once

#include "cli/commands/subcommand.h"
#include "cli/sidecars/merge.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::cli {

// Of every --dir. None may be a proxy.
Result<std::vector<FolderReport>> AskForReports(const Invocation& invocation);

// The clients are to move from `report`'s source to its target. Gives the hook's exit status.
int RunHook(const std::string& command, const migrate::Report& report,
            migrate::CutoverOutcome& outcome);

}  // namespace keyferry::cli

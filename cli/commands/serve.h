#pragma once

#include "cli/commands/subcommand.h"

namespace keyferry::cli {

// The body of `migrate` and `proxy`: runs a sidecar in the locked data folder, with its control
// socket and its progress display, and records how it ended. With `linger`, a job that is done
// returns only once the loop is stopped.
Result<Exit> Serve(const Invocation& invocation, bool linger = false);

}  // namespace keyferry::cli

#include "cli/subcommand.h"

namespace keyferry::cli {

// Each is defined in the file of its name.

std::vector<Subcommand> Subcommands() { return {}; }

}  // namespace keyferry::cli

// FUNCTION commands. A target may get the same one twice: from each shard of a cluster, or from a
// file that is loaded again.
#pragma once

#include <string_view>
#include <vector>

#include "proxy/resp/command.h"

namespace keyferry::migrate {

// Whether the command removes every library, whoever loaded it.
bool FlushesFunctions(resp::Args args);
// The command, in a form that is safe to repeat. It views `args`.
std::vector<std::string_view> RepeatableFunctionCommand(resp::Args args);

}  // namespace keyferry::migrate

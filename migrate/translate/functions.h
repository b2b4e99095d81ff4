// FUNCTION commands, as what they do to each library. A target may get the same one twice, and may
// hold others' libraries and checkpoints, so none is passed on as it is.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "core/base/status.h"
#include "core/resp/command.h"

namespace keyferry::migrate {

// In this order. Libraries of keyferry's own are left out.
struct FunctionChanges {
  bool flush = false;
  std::vector<std::string> deleted;  // Names.
  std::vector<std::string> loaded;   // Code.
};
Result<FunctionChanges> ChangesOfFunctionCommand(resp::Args args);

// From the code's first line: "#!lua name=NAME".
std::string_view LibraryName(std::string_view code);

}  // namespace keyferry::migrate

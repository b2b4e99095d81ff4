#include "migrate/replay/functions.h"

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

// FUNCTION RESTORE payload [FLUSH | APPEND | REPLACE]
bool RestoresFunctions(resp::Args args) {
  return args.size() > 2 && EqualsIgnoreCase(args[1], "restore");
}

}  // namespace

bool FlushesFunctions(resp::Args args) {
  return EqualsIgnoreCase(RestoresFunctions(args) && args.size() > 3 ? args[3] : args[1], "flush");
}

std::vector<std::string_view> RepeatableFunctionCommand(resp::Args args) {
  if (EqualsIgnoreCase(args[1], "load")) return {"FUNCTION", "LOAD", "REPLACE", args.back()};
  if (RestoresFunctions(args) && !FlushesFunctions(args)) {
    return {"FUNCTION", "RESTORE", args[2], "REPLACE"};
  }
  return {args.begin(), args.end()};
}

}  // namespace keyferry::migrate

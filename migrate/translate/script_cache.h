// Scripts that a source before 7.0 replicates by their text, for the target to run again.
#pragma once

#include <string>
#include <string_view>
#include <unordered_map>

#include "core/resp/command_table.h"

namespace keyferry::migrate {

class ScriptCache {
 public:
  struct Facts {
    bool is_new = false;
    // It may set, read or move a TTL, and so give another result when it is run later.
    bool uses_time = false;
    // Another release may compute other values with it.
    bool may_differ = false;
    bool keeps_to_its_keys = false;
  };

  static const Facts kUnknown;

  Facts Learn(std::string_view body);
  // Of an EVAL or EVALSHA. The worst is assumed of a script that has not been seen.
  Facts Call(resp::Role role, resp::Args args);

 private:
  std::unordered_map<std::string, Facts> known_;
};

}  // namespace keyferry::migrate

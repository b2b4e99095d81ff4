// Scripts that a source before 7.0 replicates by their text, for the target to run again.
#pragma once

#include <string>
#include <string_view>
#include <unordered_map>

#include "proxy/resp/command_table.h"

namespace keyferry::migrate {

class Scripts {
 public:
  struct Facts {
    bool is_new;
    // It may set, read or move a TTL, and so give another result when it is run later.
    bool uses_time;
  };

  Facts Learn(std::string_view body);
  // Of an EVAL or EVALSHA. A script that has not been seen is taken to use time.
  Facts Call(resp::Role role, resp::Args args);

 private:
  std::unordered_map<std::string, bool> uses_time_;
};

}  // namespace keyferry::migrate

// Scripts that a source before 7.0 replicates by their text, for the target to run again.
#pragma once

#include <string>
#include <string_view>
#include <unordered_map>

namespace keyferry::migrate {

class Scripts {
 public:
  struct Facts {
    bool is_new;
    // It may set, read or move a TTL, and so give another result when it is run later.
    bool uses_time;
  };

  Facts Learn(std::string_view body);
  // True for a script that has not been seen.
  [[nodiscard]] bool UsesTime(std::string_view sha1) const;

 private:
  std::unordered_map<std::string, bool> uses_time_;
};

}  // namespace keyferry::migrate

// The scripts that clients have given the gateway, and where they are missing since a switch.
#pragma once

#include <list>
#include <set>
#include <string>
#include <string_view>
#include <unordered_map>

namespace keyferry::gateway {

// Beyond its limits it forgets the scripts that were used longest ago.
class ScriptBook {
 public:
  static constexpr size_t kMostScripts = 10000;
  static constexpr size_t kMostBytes = size_t{32} << 20;

  struct Script {
    std::string sha;
    std::string body;
    bool by_eval = false;  // Rather than by SCRIPT LOAD, which its user may not be allowed.
    bool crossed = false;  // It was seen before the last switch.
    std::set<std::string> loaded_on;
  };

  // Whether Note would learn nothing.
  bool Knows(std::string_view body, const std::string& server);
  void Note(std::string_view body, const std::string& server, bool by_eval);
  // Null unless the script is known, and may be missing on `server` because of a switch.
  const Script* MissingOn(const std::string& server, std::string_view sha);
  void NoteSwitch();
  void Clear() { *this = {}; }

 private:
  using Scripts = std::list<Script>;
  using Lookup = std::unordered_map<std::string_view, Scripts::iterator>;

  Script* Use(const Lookup& index, std::string_view name);

  Scripts scripts_;
  Lookup by_sha_;
  Lookup by_body_;
  size_t bytes_ = 0;
};

}  // namespace keyferry::gateway

#include "proxy/gateway/session/script_book.h"

#include "config/values.h"
#include "core/resp/script_hash.h"

namespace keyferry::gateway {

ScriptBook::Script* ScriptBook::Use(const Lookup& index, std::string_view name) {
  const auto found = index.find(name);
  if (found == index.end()) return nullptr;
  scripts_.splice(scripts_.begin(), scripts_, found->second);
  return &scripts_.front();
}

bool ScriptBook::Knows(std::string_view body, const std::string& server) {
  const Script* script = Use(by_body_, body);
  return script != nullptr && (!script->crossed || script->loaded_on.contains(server));
}

void ScriptBook::Note(std::string_view body, const std::string& server, bool by_eval) {
  if (Script* known = Use(by_body_, body)) {
    known->loaded_on.insert(server);
    return;
  }
  const Script& script =
      scripts_.emplace_front(Script{resp::ScriptHash(body), std::string(body), by_eval});
  by_sha_.emplace(script.sha, scripts_.begin());
  by_body_.emplace(script.body, scripts_.begin());
  for (bytes_ += body.size(); scripts_.size() > kMostScripts || bytes_ > kMostBytes;
       scripts_.pop_back()) {
    bytes_ -= scripts_.back().body.size();
    by_sha_.erase(scripts_.back().sha);
    by_body_.erase(scripts_.back().body);
  }
}

const ScriptBook::Script* ScriptBook::MissingOn(const std::string& server, std::string_view sha) {
  const Script* script = Use(by_sha_, sha);
  if (script == nullptr) script = Use(by_sha_, config::Lowercase(sha));
  return script != nullptr && script->crossed && !script->loaded_on.contains(server) ? script
                                                                                     : nullptr;
}

void ScriptBook::NoteSwitch() {
  for (Script& script : scripts_) {
    script.crossed = true;
    script.loaded_on.clear();
  }
}

}  // namespace keyferry::gateway

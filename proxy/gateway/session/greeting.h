// What a client has said about its connection, and would have to say again on another.
#pragma once

#include <map>
#include <string>

#include "proxy/gateway/session/verb.h"

namespace keyferry::gateway {

struct Greeting {
  Words login;  // An AUTH command; empty if there was none.
  bool resp3 = false;
  std::string db = "0";
  bool read_only = false;
  std::map<std::string, Words> settings;  // CLIENT commands, by what they set.

  // For a command that has succeeded.
  void Note(Verb verb, const Words& command);
  // The commands without which the client's own would be wrong.
  [[nodiscard]] std::vector<Words> Essentials() const;
};

}  // namespace keyferry::gateway

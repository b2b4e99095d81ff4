// A server's users, as ACL LIST gives them.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "core/client/node.h"

namespace keyferry {

struct AclUser {
  using Rules = std::vector<std::string>;

  bool enabled = false;
  Rules all;        // As ACL SETUSER takes them. The rest are among these.
  Rules passwords;  // Hashes, or "nopass".
  Rules commands;
  Rules channels;   // Without "resetchannels".
  Rules selectors;  // Each in its parentheses.
  bool operator==(const AclUser&) const = default;
};

using AclUsers = std::map<std::string, AclUser, std::less<>>;

// From one line of ACL LIST.
void AddAclUser(std::string_view line, AclUsers& users);
// kFailed before Redis 6.0, and where ACL LIST is forbidden.
Result<AclUsers> ReadAclUsers(Node& node);

}  // namespace keyferry

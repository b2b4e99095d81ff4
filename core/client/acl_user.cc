#include "core/client/acl_user.h"

#include "core/base/text.h"

namespace keyferry {

void AddAclUser(std::string_view line, AclUsers& users) {
  const auto words = Split(line, ' ');
  if (words.size() < 2) return;
  AclUser& user = users[std::string(words[1])];
  for (size_t i = 2; i < words.size(); ++i) {
    std::string rule(words[i]);
    if (rule.empty()) continue;
    // A pattern may end in a parenthesis too, but a selector's last rule is about commands.
    for (bool open = rule[0] == '('; open && i + 1 < words.size();) {
      const std::string_view word = words[++i];
      rule.append(" ").append(word);
      open = !word.ends_with(')') || (word[0] != '+' && word[0] != '-');
    }
    user.enabled |= rule == "on";
    if (rule[0] == '#' || rule == "nopass") user.passwords.push_back(rule);
    if (rule[0] == '+' || rule[0] == '-') user.commands.push_back(rule);
    if (rule[0] == '&') user.channels.push_back(rule);
    if (rule[0] == '(') user.selectors.push_back(rule);
    user.all.push_back(std::move(rule));
  }
}

Result<AclUsers> ReadAclUsers(Node& node) {
  KF_ASSIGN(const Reply lines, node.Call({"ACL", "LIST"}));
  AclUsers users;
  for (const Reply& line : lines) AddAclUser(line.text(), users);
  return users;
}

}  // namespace keyferry

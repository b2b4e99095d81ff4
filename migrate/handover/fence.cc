#include "migrate/handover/fence.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/client_list.h"
#include "core/keys/selection.h"
#include "migrate/handover/source_pause.h"

namespace keyferry::migrate {
namespace {

using Rules = AclUser::Rules;

constexpr std::string_view kHolderPrefix = "keyferry-holder-";
// A user that is off and has no password, with the earlier rights of the user that it names.
constexpr std::string_view kEarlierPrefix = "keyferry-unfenced-";

std::string EarlierName(std::string_view user) { return std::string(kEarlierPrefix).append(user); }

void Append(Rules& rules, const Rules& more) {
  rules.insert(rules.end(), more.begin(), more.end());
}

// Gives `name` the commands, channels and selectors of `like`. Its passwords and keys stay.
Rules SetRights(std::string name, const AclUser& like, bool had_selectors) {
  Rules command = {"ACL", "SETUSER", std::move(name), "resetchannels", "-@all"};
  if (had_selectors) command.emplace_back("clearselectors");
  for (const Rules* rules : {&like.channels, &like.commands, &like.selectors})
    Append(command, *rules);
  return command;
}

// Sentinel needs to publish on its own channel, so beside it the channels are fenced instead.
Rules TakeRights(const std::string& name, const AclUser& user, Rules denials, bool sentinels) {
  Rules command = {"ACL", "SETUSER", name};
  const bool greets = sentinels && std::ranges::any_of(user.channels, [](std::string_view pattern) {
                        return MatchesGlob(pattern.substr(1), kSentinelChannel);
                      });
  if (!user.selectors.empty()) command.emplace_back("clearselectors");
  for (std::string selector : user.selectors) {
    selector.pop_back();
    for (const std::string& denial : denials) selector.append(" ").append(denial);
    command.push_back(selector + ")");
  }
  if (greets) {
    std::erase(denials, "-publish");
    Append(command, {"resetchannels", "&" + std::string(kSentinelChannel)});
  }
  Append(command, denials);
  return command;
}

}  // namespace

config::Login HolderLogin(const std::string& migration_id, const std::string& password) {
  return {std::string(kHolderPrefix) + migration_id, password, /*awaited=*/true};
}

bool IsFenced(const AclUsers& users) {
  return std::ranges::any_of(
      users, [](const auto& user) { return user.first.starts_with(kEarlierPrefix); });
}

AclUsers WithoutFence(const AclUsers& users) {
  AclUsers plain;
  for (auto [name, user] : users) {
    if (name.starts_with(kHolderPrefix) || name.starts_with(kEarlierPrefix)) continue;
    if (const auto earlier = users.find(EarlierName(name)); earlier != users.end()) {
      user.commands = earlier->second.commands;
      user.channels = earlier->second.channels;
      user.selectors = earlier->second.selectors;
    }
    plain.emplace(name, std::move(user));
  }
  return plain;
}

Status Fence::RunAll(const std::vector<Command>& commands) {
  KF_TRY(server_.Connect());
  for (const Command& command : commands)
    server_.Queue(std::vector<std::string_view>(command.begin(), command.end()));
  Status refusal;
  for (const Command& command : commands) {
    KF_ASSIGN(const Reply reply, server_.Read());
    if (refusal.ok()) refusal = reply.error().In(command[0] + " " + command[1]).In(server_.name());
  }
  return refusal;
}

Status Fence::Try() {
  KF_ASSIGN(const resp::Info info, server_.Info("server"));
  if (info.version() < resp::Version{6, 2}) {
    return Error(Code::kFailed, "{} is {}, and a fence needs the ACLs of Redis 6.2", server_.name(),
                 Printable(info.product()));
  }
  KF_TRY(ReadAclUsers(server_));
  KF_TRY(ReadClients(server_));
  KF_TRY(ReadWriteCommands(server_));
  // A server that allows these finds fault with their arguments, and changes nothing.
  const std::string nobody = std::string(kHolderPrefix) + "trial";
  KF_TRY(server_.Call({"ACL", "DELUSER", nobody}));
  for (const resp::ArgList trial : {resp::ArgList{"ACL", "SETUSER", nobody, "no-such-rule"},
                                    resp::ArgList{"CLIENT", "KILL", "TYPE", "no-such-type"}}) {
    const Status tried = server_.Call(trial).status();
    if (!Contains(tried.message(), "no-such-")) KF_TRY(tried);
  }
  return {};
}

Status Fence::AddHolder() {
  return RunAll({{"ACL", "SETUSER", holder_.user, "on", "resetpass", ">" + holder_.password,
                  "allkeys", "allchannels", "+@all"}});
}

Result<AclUsers> Fence::Raise() {
  KF_ASSIGN(const AclUsers users, ReadAclUsers(server_));
  if (!users.contains(holder_.user)) KF_TRY(AddHolder());
  KF_ASSIGN(const WriteCommands writes, ReadWriteCommands(server_));
  KF_ASSIGN(const resp::Info info, server_.Info("server"));
  Rules denials = {"-@write", "-publish"};
  if (info.version() >= resp::Version{7, 0}) denials.emplace_back("-spublish");
  for (const std::string& name : writes.outside_acl_category) denials.push_back("-" + name);
  const bool sentinels = watched_ || HasSentinels(server_);
  std::vector<Command> remember;
  std::vector<Command> take;
  for (const auto& [name, unused] : WithoutFence(users)) {
    const AclUser& user = users.at(name);
    if (!users.contains(EarlierName(name)))
      remember.push_back(SetRights(EarlierName(name), user, !user.selectors.empty()));
    take.push_back(TakeRights(name, user, denials, sentinels));
  }
  KF_TRY(RunAll(remember));
  KF_TRY(RunAll(take));
  KF_ASSIGN(AclUsers fenced, ReadAclUsers(server_));
  if (info.version() >= resp::Version{7, 0}) KF_TRY(CheckHolds(fenced));
  return fenced;
}

// By the server's own judgement, for a key that each user could write before.
Status Fence::CheckHolds(const AclUsers& users) {
  const AclUsers applications = WithoutFence(users);
  for (const auto& [name, user] : applications) {
    const auto keys =
        std::ranges::find_if(user.all, [](const std::string& rule) { return rule[0] == '~'; });
    server_.Queue(
        {"ACL", "DRYRUN", name, "SET", keys != user.all.end() ? keys->substr(1) : "k", "v"});
  }
  Status breach;
  for (const auto& [name, user] : applications) {
    KF_ASSIGN(const Reply verdict, server_.Read());
    if (verdict.text() == "OK")
      breach = Error(Code::kFailed, "{} still lets the user {} write", server_.name(), Quote(name));
  }
  return breach;
}

Status Fence::RemoveHolder() { return server_.Call({"ACL", "DELUSER", holder_.user}).status(); }

Status Fence::Lower() {
  KF_TRY(RemoveHolder());
  KF_ASSIGN(const AclUsers users, ReadAclUsers(server_));
  const bool held = std::ranges::any_of(
      users, [](const auto& user) { return user.first.starts_with(kHolderPrefix); });
  return held ? Status() : Lift().status();
}

Result<size_t> Fence::Lift() {
  KF_ASSIGN(const AclUsers users, ReadAclUsers(server_));
  const AclUsers earlier = WithoutFence(users);
  std::vector<Command> restore;
  std::vector<Command> forget;
  for (const auto& [name, user] : users) {
    if (!earlier.contains(name)) forget.push_back({"ACL", "DELUSER", name});
    if (users.contains(EarlierName(name)))
      restore.push_back(SetRights(name, earlier.at(name), !user.selectors.empty()));
  }
  KF_TRY(RunAll(restore));
  KF_TRY(RunAll(forget));
  return restore.size();
}

}  // namespace keyferry::migrate

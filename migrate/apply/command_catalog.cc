#include "migrate/apply/command_catalog.h"

#include <algorithm>
#include <array>

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxLearnt = 4096;
// Whether it can change more than the keys in its arguments, in their database.
bool ReachesFar(resp::Role role) {
  using enum resp::Role;
  static constexpr std::array kRoles = {kFlushAll, kFlushDb, kSwapDb, kFunction,
                                        kEval,     kEvalSha, kMove,   kCopy};
  return std::ranges::count(kRoles, role) > 0;
}

}  // namespace

Status CommandCatalog::Read(const aof::Entry& entry, SourceCommand& command) {
  command.Read(entry);
  if (command.known()) return {};
  const resp::Args args = entry.args;
  auto found = learnt_.find(args[0]);
  if (found == learnt_.end()) {
    if (learnt_.size() == kMaxLearnt) learnt_.clear();
    KF_ASSIGN(const Learnt learnt, Learn(args[0]));
    found = learnt_.emplace(args[0], learnt).first;
  }
  const Learnt& learnt = found->second;
  const resp::CommandSpec& spec = learnt.stands_for != nullptr ? *learnt.stands_for : learnt.spec;
  resp::FindKeys(spec, args, keys_);
  if (learnt.movable) KF_TRY(AskForKeys(args, keys_));
  command.Read(entry, learnt.known || learnt.stands_for != nullptr ? &spec : nullptr, keys_);
  return {};
}

Result<CommandCatalog::Learnt> CommandCatalog::Learn(std::string_view name) {
  KF_ASSIGN(const Reply reply, Ask(std::array<std::string_view, 3>{"COMMAND", "INFO", name}));
  const Reply& info = reply[0];
  if (reply.is_error()) return Learnt{.stands_for = &kGuessedSpec};
  if (info.size() == 0) return Learnt{.spec = kGuessedSpec};
  // After rename-command, a server still describes a command under its first name.
  const resp::CommandSpec* renamed = resp::FindCommand(info[0].text());
  if (renamed != nullptr && ReachesFar(renamed->role)) return Learnt{.stands_for = renamed};
  const auto position = [&](size_t i) { return static_cast<int>(info[i].integer()); };
  Learnt learnt{.known = true, .spec = {"", 1, position(3), position(4), position(5)}};
  for (const Reply& flag : info[2]) learnt.movable |= flag.text() == "movablekeys";
  return learnt;
}

Status CommandCatalog::AskForKeys(resp::Args args, std::vector<std::string_view>& keys) {
  std::vector<std::string_view> question = {"COMMAND", "GETKEYS"};
  question.insert(question.end(), args.begin(), args.end());
  KF_ASSIGN(const Reply reply, Ask(question));
  if (!reply.is_error()) keys.clear();
  for (const Reply& key : reply) {
    if (const auto arg = std::ranges::find(args, key.text()); arg != args.end())
      keys.push_back(*arg);
  }
  return {};
}

Result<RedisClient*> CommandCatalog::Target() {
  if (!target_) {
    KF_ASSIGN(target_, endpoints_.ConnectTarget(loop_));
  }
  KF_TRY(target_->CheckIdle());
  return target_.get();
}

Result<Reply> CommandCatalog::Ask(resp::Args args) {
  KF_ASSIGN(RedisClient * target, Target());
  KF_ASSIGN(Reply reply, target->AnyMaster().Send(args));
  if (reply.is_error() && reply.error().temporary()) return reply.error();
  return reply;
}

}  // namespace keyferry::migrate

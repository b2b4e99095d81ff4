#include "migrate/replay/command_catalog.h"

#include <algorithm>
#include <array>

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxLearnt = 4096;
// Where COMMAND is forbidden, a command is taken to start with its key.
constexpr resp::CommandSpec kGuess = {"", 1, 1, 1};

// Whether it can change more than the keys in its arguments, in their database.
bool ReachesFar(resp::Role role) {
  using enum resp::Role;
  static constexpr std::array kRoles = {kFlushAll, kFlushDb, kSwapDb, kFunction,
                                        kEval,     kEvalSha, kMove,   kCopy};
  return std::ranges::count(kRoles, role) > 0;
}

}  // namespace

Result<const resp::CommandSpec*> CommandCatalog::Look(resp::Args args,
                                                      std::vector<std::string_view>& keys) {
  if (const resp::CommandSpec* spec = resp::FindCommand(args[0])) {
    resp::FindKeys(*spec, args, keys);
    return spec;
  }
  auto found = learnt_.find(args[0]);
  if (found == learnt_.end()) {
    if (learnt_.size() == kMaxLearnt) learnt_.clear();
    KF_ASSIGN(const Learnt learnt, Learn(args[0]));
    found = learnt_.emplace(args[0], learnt).first;
  }
  const Learnt& learnt = found->second;
  resp::FindKeys(learnt.stands_for != nullptr ? *learnt.stands_for : learnt.spec, args, keys);
  if (learnt.stands_for != nullptr) return learnt.stands_for;
  if (learnt.movable) KF_TRY(AskForKeys(args, keys));
  return learnt.known ? &learnt.spec : nullptr;
}

Result<CommandCatalog::Learnt> CommandCatalog::Learn(std::string_view name) {
  KF_ASSIGN(const net::Reply reply, Ask(std::array<std::string_view, 3>{"COMMAND", "INFO", name}));
  const net::Reply& info = reply[0];
  if (reply.is_error()) return Learnt{.stands_for = &kGuess};
  if (info.elements.empty()) return Learnt{.spec = kGuess};
  // After rename-command, a server still describes a command under its first name.
  const resp::CommandSpec* renamed = resp::FindCommand(info[0].text);
  if (renamed != nullptr && ReachesFar(renamed->role)) return Learnt{.stands_for = renamed};
  const auto position = [&](size_t i) { return static_cast<int>(info[i].integer); };
  return Learnt{
      .known = true,
      .movable = std::ranges::any_of(
          info[2].elements, [](const net::Reply& flag) { return flag.text == "movablekeys"; }),
      .spec = {"", 1, position(3), position(4), position(5)}};
}

Status CommandCatalog::AskForKeys(resp::Args args, std::vector<std::string_view>& keys) {
  std::vector<std::string_view> question = {"COMMAND", "GETKEYS"};
  question.insert(question.end(), args.begin(), args.end());
  KF_ASSIGN(const net::Reply reply, Ask(question));
  if (!reply.is_error()) keys.clear();
  for (const net::Reply& key : reply.elements) {
    if (const auto arg = std::ranges::find(args, key.text); arg != args.end()) keys.push_back(*arg);
  }
  return {};
}

bool CommandCatalog::IsGuess(const resp::CommandSpec* spec) { return spec == &kGuess; }

Result<Servers*> CommandCatalog::Target() {
  if (!target_) {
    KF_ASSIGN(target_, shared_.ConnectTarget(loop_));
  }
  KF_TRY(target_->CheckIdle());
  return target_.get();
}

Result<net::Reply> CommandCatalog::Ask(resp::Args args) {
  KF_ASSIGN(Servers * target, Target());
  KF_ASSIGN(net::Reply reply, target->AnyMaster().Send(args));
  if (reply.is_error() && net::ServerError(reply.text).temporary())
    return net::ServerError(reply.text);
  return reply;
}

}  // namespace keyferry::migrate

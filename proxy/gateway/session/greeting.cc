#include "proxy/gateway/session/greeting.h"

#include "config/values.h"
#include "core/base/text.h"

namespace keyferry::gateway {
namespace {

constexpr size_t kMostSettings = 16;

}  // namespace

void Greeting::Note(Verb verb, const Words& command) {
  switch (verb) {
    case Verb::kAuth:
      login = command;
      break;
    case Verb::kHello:
      if (command.size() > 1) resp3 = command[1] == "3";
      for (size_t at = 2; at + 1 < command.size(); at += 2) {
        if (!EqualsIgnoreCase(command[at], "auth")) {
          settings["setname"] = {"CLIENT", "SETNAME", command[at + 1]};
        } else if (++at + 1 < command.size()) {
          login = {"AUTH", command[at], command[at + 1]};
        }
      }
      break;
    case Verb::kSelect:
      db = command[1];
      break;
    case Verb::kReadOnly:
    case Verb::kReadWrite:
      read_only = verb == Verb::kReadOnly;
      break;
    case Verb::kClientSetting: {
      std::string name = config::Lowercase(command[1]);
      if (name == "setinfo" || name == "capa") name += config::Lowercase(command[2]);
      if (settings.size() < kMostSettings || settings.contains(name)) settings[name] = command;
      break;
    }
    case Verb::kReset:
      // A server keeps the name and version of the library.
      std::erase_if(settings, [](const auto& each) { return !each.first.starts_with("setinfo"); });
      *this = {.settings = std::move(settings)};
      break;
    default:
      break;
  }
}

std::vector<Words> Greeting::Essentials() const {
  std::vector<Words> commands;
  if (!login.empty()) commands.push_back(login);
  if (resp3) commands.push_back({"HELLO", "3"});
  if (db != "0") commands.push_back({"SELECT", db});
  if (read_only) commands.push_back({"READONLY"});
  return commands;
}

}  // namespace keyferry::gateway

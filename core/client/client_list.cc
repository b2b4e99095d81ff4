#include "core/client/client_list.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry {
namespace {

bool Lists(const Reply& words, std::string_view word) {
  for (const Reply& each : words) {
    if (each.text() == word) return true;
  }
  return false;
}

void AddWriteCommands(const Reply& commands, WriteCommands& found) {
  constexpr size_t kFlags = 2;
  constexpr size_t kCategories = 6;
  constexpr size_t kSubcommands = 9;
  for (const Reply& command : commands) {
    AddWriteCommands(command[kSubcommands], found);
    if (!Lists(command[kFlags], "write")) continue;
    std::string name(command[0].text());
    std::ranges::transform(name, name.begin(), ToLower);
    if (!Lists(command[kCategories], "@write")) found.outside_acl_category.push_back(name);
    found.all.insert(std::move(name));
  }
}

}  // namespace

bool ListedClient::of_application() const {
  return !ours() && !name.starts_with("sentinel-") &&
         flags.find_first_of("SMO") == std::string::npos;
}

std::string ListedClient::Describe() const {
  std::string facts;
  for (const auto& [label, value] :
       {std::pair("name", &name), std::pair("user", &user), std::pair("library", &library),
        std::pair("last command", &command)}) {
    if (!value->empty())
      facts += fmt::format("{}{} {}", facts.empty() ? "" : ", ", label, value->substr(0, 64));
  }
  return Printable(fmt::format("{} ({})", address, facts));
}

std::vector<ListedClient> ParseClientList(std::string_view text) {
  std::vector<ListedClient> clients;
  for (const std::string_view line : Split(text, '\n')) {
    if (line.empty()) continue;
    ListedClient& client = clients.emplace_back();
    for (const std::string_view field : Split(line, ' ')) {
      const std::string_view name = field.substr(0, field.find('='));
      const std::string_view value = field.substr(std::min(name.size() + 1, field.size()));
      if (name == "id") client.id = value;
      if (name == "addr") client.address = value;
      if (name == "name") client.name = value;
      if (name == "user") client.user = value;
      if (name == "flags") client.flags = value;
      if (name == "cmd") client.command = value;
      if (name == "lib-name") client.library = value;
      if (name == "lib-ver" && !value.empty()) client.library.append(" ").append(value);
    }
  }
  return clients;
}

Result<std::vector<ListedClient>> ReadClients(Node& node) {
  KF_ASSIGN(const Reply list, node.Call({"CLIENT", "LIST"}));
  return ParseClientList(list.text());
}

Result<WriteCommands> ReadWriteCommands(Node& node) {
  KF_ASSIGN(const Reply commands, node.Call({"COMMAND"}));
  WriteCommands found;
  AddWriteCommands(commands, found);
  std::ranges::sort(found.outside_acl_category);
  return found;
}

}  // namespace keyferry

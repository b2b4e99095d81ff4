// Who is connected to a server.
#pragma once

#include <set>
#include <string>
#include <vector>

#include "core/client/node.h"

namespace keyferry {

// The names of keyferry's connections, and of its users, start with this.
inline constexpr std::string_view kOwnNamePrefix = "keyferry-";

// A line of CLIENT LIST. What the server does not tell is empty.
struct ListedClient {
  std::string id;
  std::string address;
  std::string name;
  std::string user;
  std::string flags;
  std::string command;  // Its last.
  std::string library;

  [[nodiscard]] bool ours() const {
    return name.starts_with(kOwnNamePrefix) || user.starts_with(kOwnNamePrefix);
  }
  // Not keyferry, a Sentinel, a master, a replica or a monitor.
  [[nodiscard]] bool of_application() const;
  [[nodiscard]] bool blocked() const { return flags.find('b') != std::string::npos; }
  // Printable.
  [[nodiscard]] std::string Describe() const;
};

std::vector<ListedClient> ParseClientList(std::string_view text);
Result<std::vector<ListedClient>> ReadClients(Node& node);

struct WriteCommands {
  std::set<std::string, std::less<>> all;         // In lower case, as CLIENT LIST names them.
  std::vector<std::string> outside_acl_category;  // Those of modules that -@write leaves allowed.
};
Result<WriteCommands> ReadWriteCommands(Node& node);

}  // namespace keyferry

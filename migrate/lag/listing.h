// What a master says of its replicas, in INFO and in CLIENT LIST.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "config/address.h"
#include "core/resp/info.h"

namespace keyferry::lag {

// Beyond this, a master's replicas are not looked at.
inline constexpr size_t kMaxReplicas = 1000;

// A replica's connection.
struct ListedLink {
  int64_t id = 0;
  int64_t fd = 0;
  config::HostPort from;
  std::optional<config::HostPort> to;  // From Redis 6.2.
  std::string last_command;
  bool blocked = false;  // The master has output that the kernel will not take.
  int64_t buffered_bytes = 0;
  int64_t idle_seconds = 0;  // Since a byte last moved, either way.

  [[nodiscard]] bool silent() const { return last_command == "sync" || last_command == "psync"; }
};

struct Listed {
  config::HostPort address;
  std::string state;
  // Redis 2.6 gives neither.
  std::optional<Offset> offset;
  std::optional<int64_t> lag_seconds;  // Since the master last heard from it.
  std::optional<ListedLink> link;

  [[nodiscard]] bool online() const { return state == "online"; }
  [[nodiscard]] bool has_acked() const { return offset > Offset(0); }
};

// An offset field of INFO; nothing if it is absent or absurd.
std::optional<Offset> OffsetIn(const resp::Info& info, std::string_view name);

std::vector<Listed> ListReplicas(const resp::Info& info);
// Gives each replica its line of `client_list`. The two share no id, so they are paired by IP
// address, by whether they acknowledge, and then in the order of their arrival.
void AttachLinks(std::string_view client_list, std::vector<Listed>& replicas);

}  // namespace keyferry::lag

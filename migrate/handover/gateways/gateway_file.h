// What a data folder remembers of its gateways, in gateways.json. One that is cut off when the
// migration restarts still has clients, and so must not be forgotten.
#pragma once

#include <array>

#include "core/io/file_system.h"
#include "proxy/gateway/order.h"

namespace keyferry::migrate {

// In the orders of a migration that is finished.
inline constexpr std::string_view kNoAttempt = "none";

struct GatewayFile {
  struct Entry {
    std::string instance;
    std::string name;
    std::string listen;
    bool operator==(const Entry&) const = default;
  };

  std::string migration;                     // Its id.
  std::string given;                         // Its two addresses.
  std::array<gateway::SideLayout, 2> sides;  // The first copy's source, and its target.
  std::vector<Entry> gateways;

  // Empty if there is no such file.
  static Result<GatewayFile> Read(io::FileSystem& files, const std::string& dir);
  Status Write(io::FileSystem& files, const std::string& dir) const;
  [[nodiscard]] gateway::GatewayOrder OrderAfter(uint64_t switches) const;
  bool operator==(const GatewayFile&) const = default;
};

// For a folder whose migration has been finished; kGone for any other.
Result<gateway::GatewayOrder> LastOrderIn(io::FileSystem& files, const std::string& dir);

}  // namespace keyferry::migrate

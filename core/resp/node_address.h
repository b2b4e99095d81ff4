#pragma once

#include <optional>
#include <string_view>

#include "config/address.h"
#include "core/base/text.h"

namespace keyferry {

// "host:port" as servers write it, with or without brackets round an IPv6 address.
inline std::optional<config::HostPort> ParseNode(std::string_view text) {
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  const auto port = ParseInt<uint16_t>(text.substr(colon + 1));
  if (!port) return std::nullopt;
  std::string_view host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  return config::HostPort{std::string(host), *port};
}

}  // namespace keyferry

#include "config/address.h"

#include <utility>

namespace keyferry::config {

std::string HostPort::ToString() const {
  const bool ipv6 = host.find(':') != std::string::npos;
  return (ipv6 ? "[" + host + "]" : host) + ":" + std::to_string(port);
}

Address Address::At(HostPort node) const {
  return Address{.tcp = std::move(node), .login = login, .tls = tls};
}

std::string Address::ToString() const {
  if (kind == Kind::kTcp) return tcp.ToString();
  if (kind == Kind::kUnix) return "unix://" + path;
  if (kind == Kind::kFile) return path;
  std::string hosts;
  for (const HostPort& sentinel : sentinels) {
    hosts += (hosts.empty() ? "" : ",") + sentinel.ToString();
  }
  return "redis+sentinel://" + hosts + "/" + master_name;
}

}  // namespace keyferry::config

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

Address Address::Filled(const Address& defaults) const {
  Address filled = *this;
  if (login.user.empty()) filled.login.user = defaults.login.user;
  if (login.password.empty()) filled.login.password = defaults.login.password;
  filled.sentinel_login = defaults.sentinel_login;
  filled.tls = defaults.tls;
  filled.tls.enabled = tls.enabled || defaults.tls.enabled;
  return filled;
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

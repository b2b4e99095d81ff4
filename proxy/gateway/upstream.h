// The deployment that a gateway serves: which server is behind a port, and how to reach it.
#pragma once

#include "proxy/gateway/locator.h"
#include "proxy/gateway/node_ports.h"

namespace keyferry::gateway {

// Belongs to its loop's thread.
class UpstreamSide {
 public:
  // `defaults` has the gateway's own TLS files, and its login for Sentinels.
  UpstreamSide(net::Loop& loop, config::Address defaults, std::function<bool()> open_port)
      : defaults_(std::move(defaults)), ports_(std::move(open_port)), locator_(loop) {}

  void Use(const SideLayout& side, bool switched);
  [[nodiscard]] const SideLayout& side() const { return side_; }
  [[nodiscard]] bool cluster() const { return !side_.nodes.empty(); }

  // The ways to serve a client of that port, the best first.
  [[nodiscard]] std::vector<config::Address> ServersAt(size_t port) const;
  [[nodiscard]] config::Address NodeAt(const config::HostPort& node) const {
    return address_.At(node);
  }
  // Of any side.
  [[nodiscard]] std::vector<config::Address> MastersOf(const SideLayout& side) const;

  NodePorts& ports() { return ports_; }
  Locator& locator() { return locator_; }

 private:
  [[nodiscard]] config::Address AddressOf(const SideLayout& side) const;

  const config::Address defaults_;
  SideLayout side_;
  config::Address address_;
  NodePorts ports_;
  Locator locator_;
};

}  // namespace keyferry::gateway

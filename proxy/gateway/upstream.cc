#include "proxy/gateway/upstream.h"

#include "core/resp/node_address.h"

namespace keyferry::gateway {

config::Address UpstreamSide::AddressOf(const SideLayout& side) const {
  const config::Parsed<config::Address> parsed = config::ParseAddress(side.address);
  config::Address address = parsed.ok() ? *parsed : config::Address();
  address.login = {};
  address.sentinel_login = defaults_.sentinel_login;
  address.tls = defaults_.tls;
  address.tls.enabled = side.tls;
  address.tls.server_name = side.tls_server_name;
  return address;
}

void UpstreamSide::Use(const SideLayout& side, bool switched) {
  if (side == side_ && !switched) return;
  side_ = side;
  address_ = AddressOf(side);
  switched ? ports_.Turn(side.nodes) : ports_.Learn(side.nodes);
}

std::vector<config::Address> UpstreamSide::ServersAt(size_t port) const {
  if (!cluster()) return {address_};
  std::vector<config::Address> servers;
  for (const config::HostPort& node : ports_.NodesAt(port)) servers.push_back(NodeAt(node));
  return servers;
}

std::vector<config::Address> UpstreamSide::MastersOf(const SideLayout& side) const {
  const config::Address seed = AddressOf(side);
  if (side.nodes.empty()) return {seed};
  std::vector<config::Address> masters;
  for (const SideNode& node : side.nodes) {
    if (node.master) masters.push_back(seed.At(ParseNode(node.address).value_or(seed.tcp)));
  }
  return masters;
}

}  // namespace keyferry::gateway

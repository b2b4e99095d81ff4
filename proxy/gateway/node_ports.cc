#include "proxy/gateway/node_ports.h"

#include <algorithm>

#include "core/resp/node_address.h"
#include "core/resp/slot.h"

namespace keyferry::gateway {

std::optional<size_t> NodePorts::Find(const config::HostPort& name) const {
  for (size_t port = 0; port < ports_.size(); ++port) {
    const std::optional<Behind>& node = ports_[port];
    if (node && node->address.port == name.port &&
        (node->address.host == name.host || node->ip == name.host))
      return port;
  }
  return std::nullopt;
}

std::optional<size_t> NodePorts::Vacancy() {
  for (size_t port = kEntry + 1; port < ports_.size(); ++port) {
    if (!ports_[port]) return port;
  }
  return Reserve(ports_.size()) ? std::optional(ports_.size() - 1) : std::nullopt;
}

bool NodePorts::Reserve(size_t nodes) {
  while (ports_.size() <= nodes && open_port_()) ports_.emplace_back();
  return ports_.size() > nodes;
}

size_t NodePorts::PortOf(const std::vector<config::HostPort>& names) {
  for (const config::HostPort& name : names) {
    if (const std::optional<size_t> port = Find(name)) return *port;
  }
  const std::optional<size_t> port = Vacancy();
  if (port) ports_[*port] = Behind{names.front(), names.back().host};
  return port.value_or(kEntry);
}

void NodePorts::Learn(const std::vector<SideNode>& nodes) {
  masters_.clear();
  for (const SideNode& node : nodes) {
    const config::HostPort address = ParseNode(node.address).value_or(config::HostPort());
    if (const size_t port = PortOf({address, {node.ip, address.port}}); port != kEntry)
      ports_[port] = Behind{address, node.ip, node};
    if (node.master) masters_.push_back(address);
  }
}

void NodePorts::Turn(const std::vector<SideNode>& nodes) {
  struct Match {
    size_t shared_slots;
    size_t port;
    size_t node;
  };
  const auto slots_of = [](const SideNode& node) {
    return ParseSlots(node.slots).value_or(SlotSet());
  };
  std::vector<SlotSet> slots;
  std::ranges::transform(nodes, std::back_inserter(slots), slots_of);
  std::vector<Match> matches;
  for (size_t port = 0; port < ports_.size(); ++port) {
    const std::optional<Behind> old = std::exchange(ports_[port], std::nullopt);
    if (!old) continue;
    const SlotSet had = slots_of(old->role);
    for (size_t node = 0; node < nodes.size(); ++node) {
      if (nodes[node].master == old->role.master)
        matches.push_back({(had & slots[node]).count(), port, node});
    }
  }
  std::ranges::stable_sort(matches, std::greater(), &Match::shared_slots);
  std::vector<bool> placed(nodes.size());
  for (const Match& match : matches) {
    if (ports_[match.port] || placed[match.node]) continue;
    placed[match.node] = true;
    ports_[match.port] = Behind{ParseNode(nodes[match.node].address).value_or(config::HostPort())};
  }
  Learn(nodes);
}

std::vector<config::HostPort> NodePorts::NodesAt(size_t port) const {
  if (const std::optional<Behind>& node = ports_[port]) return {node->address};
  return masters_;
}

}  // namespace keyferry::gateway

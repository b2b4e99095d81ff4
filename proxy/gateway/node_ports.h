// Which node of a cluster is behind each port of the gateway. Ports are known by their index here.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "config/address.h"
#include "proxy/gateway/order.h"

namespace keyferry::gateway {

class NodePorts {
 public:
  // The first port leads to any master, as does one that no node has at present.
  static constexpr size_t kEntry = 0;

  // `open_port` opens the one with the next index, if it can.
  explicit NodePorts(std::function<bool()> open_port) : open_port_(std::move(open_port)) {}

  // For the side that it serves.
  void Learn(const std::vector<SideNode>& nodes);
  // Each port goes to the node that has most in common with the one that it had.
  void Turn(const std::vector<SideNode>& nodes);
  // Whether there are ports for that many.
  bool Reserve(size_t nodes);

  // `names` are what one node is called; a new node gets a port. kEntry if none is left.
  size_t PortOf(const std::vector<config::HostPort>& names);
  // The ways to serve a client of that port, the best first.
  [[nodiscard]] std::vector<config::HostPort> NodesAt(size_t port) const;

 private:
  struct Behind {
    config::HostPort address;
    std::string ip;
    SideNode role{.master = false};
  };

  std::optional<size_t> Find(const config::HostPort& name) const;
  std::optional<size_t> Vacancy();

  std::function<bool()> open_port_;
  std::vector<std::optional<Behind>> ports_{1};
  std::vector<config::HostPort> masters_;
};

}  // namespace keyferry::gateway

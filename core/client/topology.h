// What a cluster says of its nodes, and which of them hold which slots. A standalone server is a
// cluster of one shard.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/address.h"
#include "core/client/node.h"
#include "core/resp/node_address.h"
#include "core/resp/slot.h"

namespace keyferry {

// A line of CLUSTER NODES.
struct ClusterNode {
  std::string id;
  config::HostPort address;  // Where we connect to it.
  std::string ip;
  std::string hostname;   // Empty unless it announces one.
  std::string master_id;  // Empty for a master.
  bool myself = false;
  bool failed = false;
  bool addressless = false;  // Its address is lost, or has yet to answer.
  int64_t epoch = 0;
  SlotSet slots;
  SlotSet moving;  // Known only on a node's own line.
};

using ClusterNodes = std::vector<ClusterNode>;

// Addresses are by IP. `asked` stands in for that of a node that does not know its own.
Result<ClusterNodes> ParseClusterNodes(std::string_view text, const config::HostPort& asked);

// A cluster may want its clients to use hostnames, since its certificates are for those, or its IP
// addresses are private. Only its answer to CLUSTER SLOTS tells.
bool HasHostnames(const ClusterNodes& nodes);
bool PrefersHostnames(const Reply& slots, const ClusterNodes& nodes);
void UseHostnames(ClusterNodes& nodes);

// Where a MOVED or ASK error from `from` points. One of `nodes` is given by its usual address,
// whatever the error calls it: a writer's second connection to a server would cut the first.
std::optional<config::HostPort> FindRedirected(std::string_view error, const config::HostPort& from,
                                               const ClusterNodes& nodes);

struct ShardLayout {
  std::string id;  // The master's node id; empty outside a cluster.
  config::Address master;
  std::vector<config::Address> replicas;  // Those that are up.
  SlotSet slots;
};

struct Topology {
  bool cluster = false;
  std::vector<ShardLayout> shards;  // Those that own slots, in slot order.
  SlotSet moving;
};

// Joins what several nodes say. A node's word on itself is newer than gossip, and of two claims
// to a slot the higher epoch wins.
Topology JoinViews(const ClusterNodes& lines, const config::Address& seed);

}  // namespace keyferry

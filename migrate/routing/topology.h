// Which servers hold which slots. A standalone server is a cluster of one shard.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "config/address.h"
#include "migrate/routing/slot.h"
#include "proxy/base/status.h"

namespace keyferry::migrate {

// A line of CLUSTER NODES.
struct ClusterNode {
  std::string id;
  config::HostPort address;
  std::string master_id;  // Empty for a master.
  bool myself = false;
  bool failing = false;
  int64_t epoch = 0;
  SlotSet slots;
  SlotSet moving;  // Known only on a node's own line.
};

// `asked` stands in for the address of a node that does not know its own.
Result<std::vector<ClusterNode>> ParseClusterNodes(std::string_view text,
                                                   const config::HostPort& asked);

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
Topology JoinViews(const std::vector<ClusterNode>& lines, const config::Address& seed);

}  // namespace keyferry::migrate

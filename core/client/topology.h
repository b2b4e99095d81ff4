// Which servers hold which slots. A standalone server is a cluster of one shard.
#pragma once

#include <string>
#include <vector>

#include "core/client/cluster_nodes.h"

namespace keyferry {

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

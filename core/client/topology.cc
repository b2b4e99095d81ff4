#include "core/client/topology.h"

#include <algorithm>
#include <map>

namespace keyferry {
namespace {

size_t FirstSlot(const ShardLayout& shard) {
  size_t slot = 0;
  while (!shard.slots[slot]) ++slot;
  return slot;
}

}  // namespace

Topology JoinViews(const ClusterNodes& lines, const config::Address& seed) {
  std::map<std::string_view, const ClusterNode*> by_id;
  for (const ClusterNode& line : lines) {
    const ClusterNode*& best = by_id[line.id];
    if (best == nullptr || line.myself || (!best->myself && line.epoch > best->epoch)) best = &line;
  }
  std::vector<const ClusterNode*> nodes;
  nodes.reserve(by_id.size());
  for (const auto& [id, node] : by_id) nodes.push_back(node);
  std::ranges::stable_sort(nodes, std::greater(), &ClusterNode::epoch);

  Topology topology{.cluster = true};
  SlotSet taken;
  for (const ClusterNode* node : nodes) {
    topology.moving |= node->moving;
    const SlotSet slots = node->slots & ~taken;
    if (!node->master_id.empty() || slots.none()) continue;
    taken |= slots;
    ShardLayout shard{.id = node->id, .master = seed.At(node->address), .slots = slots};
    for (const ClusterNode* other : nodes) {
      if (other->master_id == node->id && !other->failed && !other->addressless) {
        shard.replicas.push_back(seed.At(other->address));
      }
    }
    topology.shards.push_back(std::move(shard));
  }
  std::ranges::sort(topology.shards, std::less(), FirstSlot);
  return topology;
}

}  // namespace keyferry

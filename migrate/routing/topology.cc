#include "migrate/routing/topology.h"

#include <algorithm>
#include <map>

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kFirstSlotField = 8;

bool ReadAddress(std::string_view field, const config::HostPort& asked, ClusterNode& node) {
  field = field.substr(0, field.find_first_of("@,"));
  const size_t colon = field.rfind(':');
  if (colon == std::string_view::npos) return false;
  const auto port = ParseInt<uint16_t>(field.substr(colon + 1));
  node.address = {std::string(field.substr(0, colon)), port.value_or(0)};
  if (node.address.host.empty() && node.myself) node.address.host = asked.host;
  return port.has_value();
}

// "5", "0-99", or "[5->-id]" and "[5-<-id]" for a slot on the move.
bool ReadSlots(std::string_view field, ClusterNode& node) {
  const bool moving = field.starts_with('[');
  const auto slots = ParseSlots(moving ? field.substr(1, field.find('-') - 1) : field);
  if (slots) (moving ? node.moving : node.slots) |= *slots;
  return slots && (!moving || slots->count() == 1);
}

bool ReadLine(std::string_view line, const config::HostPort& asked, ClusterNode& node) {
  const auto fields = Split(line, ' ');
  if (fields.size() < kFirstSlotField) return false;
  node.id = fields[0];
  for (const std::string_view flag : Split(fields[2], ',')) {
    node.myself |= flag == "myself";
    node.failing |= flag.starts_with("fail") || flag == "noaddr" || flag == "handshake";
  }
  if (fields[3] != "-") node.master_id = fields[3];
  node.epoch = ParseInt(fields[6]).value_or(0);
  return ReadAddress(fields[1], asked, node) &&
         std::all_of(fields.begin() + kFirstSlotField, fields.end(),
                     [&](std::string_view field) { return ReadSlots(field, node); });
}

size_t FirstSlot(const ShardLayout& shard) {
  size_t slot = 0;
  while (!shard.slots[slot]) ++slot;
  return slot;
}

}  // namespace

Result<std::vector<ClusterNode>> ParseClusterNodes(std::string_view text,
                                                   const config::HostPort& asked) {
  std::vector<ClusterNode> nodes;
  for (std::string_view line : Split(text, '\n')) {
    if (line.ends_with('\r')) line.remove_suffix(1);
    if (line.empty()) continue;
    if (nodes.size() == kSlots || !ReadLine(line, asked, nodes.emplace_back())) {
      return Error(Code::kFailed, "cannot read this line of CLUSTER NODES: {}", Quote(line));
    }
  }
  return nodes;
}

Topology JoinViews(const std::vector<ClusterNode>& lines, const config::Address& seed) {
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
      if (other->master_id == node->id && !other->failing) {
        shard.replicas.push_back(seed.At(other->address));
      }
    }
    topology.shards.push_back(std::move(shard));
  }
  std::ranges::sort(topology.shards, std::less(), FirstSlot);
  return topology;
}

}  // namespace keyferry::migrate

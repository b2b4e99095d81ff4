#include "core/client/topology.h"

#include <algorithm>
#include <map>
#include <set>

#include "core/base/text.h"

namespace keyferry {
namespace {

constexpr size_t kFirstSlotField = 8;

// "ip:port@bus-port,hostname". The bus port is there from 4.0, and a hostname may be from 7.0.
bool ReadAddress(std::string_view field, const config::HostPort& asked, ClusterNode& node) {
  const auto parts = Split(field, ',');
  const auto address = ParseNode(parts[0].substr(0, parts[0].find('@')));
  if (!address) return false;
  node.address = *address;
  if (node.address.host.empty() && node.myself) node.address.host = asked.host;
  node.ip = node.address.host;
  if (parts.size() > 1) node.hostname = parts[1];
  return true;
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
    node.failed |= flag.starts_with("fail");
    node.addressless |= flag == "noaddr" || flag == "handshake";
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

Result<ClusterNodes> ParseClusterNodes(std::string_view text, const config::HostPort& asked) {
  ClusterNodes nodes;
  for (std::string_view line : Split(text, '\n')) {
    if (line.ends_with('\r')) line.remove_suffix(1);
    if (line.empty()) continue;
    if (nodes.size() == kSlots || !ReadLine(line, asked, nodes.emplace_back())) {
      return Error(Code::kFailed, "cannot read this line of CLUSTER NODES: {}", Quote(line));
    }
  }
  return nodes;
}

bool HasHostnames(const ClusterNodes& nodes) {
  return std::ranges::any_of(nodes, [](const ClusterNode& node) { return !node.hostname.empty(); });
}

// Each range is: first slot, last slot, and the master's endpoint, port and id.
bool PrefersHostnames(const Reply& slots, const ClusterNodes& nodes) {
  for (const Reply& range : slots) {
    const std::string_view endpoint = range[2][0].text();
    if (!endpoint.empty() && std::ranges::count(nodes, endpoint, &ClusterNode::hostname) > 0)
      return true;
  }
  return false;
}

void UseHostnames(ClusterNodes& nodes) {
  for (ClusterNode& node : nodes) {
    if (!node.hostname.empty()) node.address.host = node.hostname;
  }
}

std::optional<config::HostPort> FindRedirected(std::string_view error, const config::HostPort& from,
                                               const ClusterNodes& nodes) {
  auto named = ParseNode(error.substr(error.rfind(' ') + 1));
  if (!named) return std::nullopt;
  // No host with cluster-preferred-endpoint-type unknown-endpoint, and "?" for a missing hostname.
  const bool hostless = named->host.empty() || named->host == "?";
  std::set<config::HostPort> matches;
  for (const ClusterNode& node : nodes) {
    const bool same_host = hostless || node.ip == named->host || node.hostname == named->host;
    if (same_host && node.address.port == named->port) matches.insert(node.address);
  }
  if (matches.size() == 1) return *matches.begin();
  if (hostless) named->host = from.host;
  return named;
}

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

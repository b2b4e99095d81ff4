// Finding a deployment's servers. Sending to them is in exchange.cc.
#include "migrate/routing/servers.h"

#include <algorithm>
#include <array>

#include "proxy/net/sentinel.h"

namespace keyferry::migrate {

Servers::Servers(net::Loop& loop, config::Address seed, NodeOptions options)
    : loop_(loop), seed_(std::move(seed)), options_(std::move(options)) {}

Result<std::unique_ptr<Servers>> Servers::Connect(net::Loop& loop,
                                                  const std::vector<config::Address>& seeds,
                                                  NodeOptions options, Reach reach) {
  Status first_error;
  for (const config::Address& seed : seeds) {
    auto located = net::Locate(loop, seed).In(options.role + " " + seed.ToString());
    Status status = located.status();
    if (located.ok()) {
      std::unique_ptr<Servers> servers(new Servers(loop, std::move(*located), options));
      status = servers->Discover(reach);
      if (status.ok()) return servers;
    }
    if (status.Is(Code::kStopped)) return status;
    if (first_error.ok()) first_error = status;
  }
  if (first_error.ok()) return Error(Code::kRetry, "the {} has not been reached yet", options.role);
  return first_error;
}

Status Servers::Discover(Reach reach) {
  Node& node = NodeAt(seed_);
  auto info = node.Info("");
  if (info.ok()) {
    info_ = std::move(*info);
  } else if (!node.connected() || info.status().temporary()) {
    return info.status();
  }
  if (IsSentinel(info_)) {
    return Error(Code::kUsage, "{} is a Sentinel; write redis+sentinel://{}/MASTER-NAME", name(),
                 seed_.ToString());
  }
  version_ = options_.proxy.value_or(info_.version());
  cluster_ = info_.Text("cluster_enabled") == "1";
  if (cluster_ && reach == Reach::kDeployment) {
    topology_.cluster = true;
    return Refresh(false);
  }
  cluster_ |= proxy();
  if (!options_.writer.empty()) node.ForbidReconnect();
  Adopt({.shards = {{.master = seed_, .slots = AllSlots()}}});
  return {};
}

Node& Servers::NodeAt(const config::Address& address) {
  auto& node = nodes_[address.ToString()];
  if (!node) node = std::make_unique<Node>(loop_, address, options_);
  return *node;
}

Node& Servers::AnyMaster() {
  const auto connected = std::ranges::find_if(masters_, &Node::connected);
  return connected == masters_.end() ? *masters_.front() : **connected;
}

Status Servers::MeasureLink() {
  constexpr int64_t kLargestScale = 32;
  constexpr int kPings = 3;
  Millis round_trip = Millis::max();
  for (int i = 0; i < kPings; ++i) {
    const SteadyTime asked = SteadyNow();
    KF_TRY(AnyMaster().Send(std::array<std::string_view, 1>{"PING"}));
    round_trip = std::min(round_trip, Since(asked));
  }
  link_scale_ = static_cast<size_t>(std::clamp<int64_t>(round_trip.count(), 1, kLargestScale));
  return {};
}

void Servers::Disconnect() {
  for (auto& [address, node] : nodes_) node->Fail({}).Ignore();
}

Status Servers::CheckIdle() {
  Status status;
  for (auto& [address, node] : nodes_) status = node->CheckIdle();
  return topology_.cluster || options_.writer.empty() ? Status() : status;
}

Result<ClusterNodes> Servers::ViewFrom(Node& node) {
  KF_ASSIGN(const net::Reply reply, node.Call({"CLUSTER", "NODES"}));
  KF_ASSIGN(ClusterNodes view, ParseClusterNodes(reply.text, node.address().tcp));
  if (!by_hostname_ && HasHostnames(view)) {
    const auto slots = node.Call({"CLUSTER", "SLOTS"});
    // Where it is forbidden, IP addresses must do.
    if (!slots.status().Is(Code::kFailed) || !node.connected()) KF_TRY(slots);
    by_hostname_ = slots.ok() && PrefersHostnames(*slots, view);
  }
  if (by_hostname_ == true) UseHostnames(view);
  return view;
}

Status Servers::Refresh(bool thorough) {
  if (!topology_.cluster) return {};
  std::vector<Node*> candidates = masters_;
  if (masters_.empty()) candidates.push_back(&NodeAt(seed_));
  // Those that answered last time come first, so that a dead one is not waited for.
  std::stable_partition(candidates.begin(), candidates.end(),
                        [](Node* node) { return node->connected(); });
  const size_t first_spare = candidates.size();
  for (const ShardLayout& shard : topology_.shards) {
    for (const config::Address& replica : shard.replicas) candidates.push_back(&NodeAt(replica));
  }

  ClusterNodes lines;
  Status failure;
  for (size_t i = 0; i < candidates.size(); ++i) {
    if (!lines.empty() && (!thorough || i >= first_spare)) break;
    auto view = ViewFrom(*candidates[i]);
    if (!view.ok()) {
      if (view.status().Is(Code::kStopped)) return view.status();
      failure = view.status();
      continue;
    }
    // One whole view is enough; of the others only what each node says of itself is kept.
    if (!lines.empty()) std::erase_if(*view, [](const ClusterNode& line) { return !line.myself; });
    lines.insert(lines.end(), view->begin(), view->end());
  }
  if (!failure.ok() && lines.empty()) return failure;
  Topology topology = JoinViews(lines, seed_);
  if (topology.shards.empty()) {
    return Error(Code::kRetry, "{}: the cluster has no slots assigned", name());
  }
  cluster_nodes_ = std::move(lines);
  Adopt(std::move(topology));
  return {};
}

void Servers::Adopt(Topology topology) {
  topology_ = std::move(topology);
  masters_.clear();
  for (const ShardLayout& shard : topology_.shards) masters_.push_back(&NodeAt(shard.master));
  // A slot that nobody claims goes to any master, whose answer says what is wrong.
  owners_.assign(topology_.cluster ? kSlots : 1, masters_.front());
  for (size_t shard = 1; shard < masters_.size(); ++shard) {
    for (size_t slot = 0; slot < kSlots; ++slot) {
      if (topology_.shards[shard].slots[slot]) owners_[slot] = masters_[shard];
    }
  }
  stale_ = false;
}

}  // namespace keyferry::migrate

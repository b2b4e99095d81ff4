#include "core/client/redis_client.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/sentinel.h"
#include "core/net/retry.h"

namespace keyferry {

RedisClient::RedisClient(net::Loop& loop, config::Address seed, NodeOptions options)
    : loop_(loop), seed_(std::move(seed)), options_(std::move(options)) {}

Result<std::unique_ptr<RedisClient>> RedisClient::Connect(net::Loop& loop,
                                                          const std::vector<config::Address>& seeds,
                                                          NodeOptions options, Reach reach) {
  Status first_error;
  for (const config::Address& seed : seeds) {
    auto located = LocateMaster(loop, seed).In(options.role + " " + seed.ToString());
    Status status = located.status();
    if (located.ok()) {
      std::unique_ptr<RedisClient> servers(new RedisClient(loop, std::move(*located), options));
      status = servers->Discover(reach);
      if (status.ok()) return servers;
    }
    if (status.Is(Code::kStopped)) return status;
    if (first_error.ok()) first_error = status;
  }
  if (first_error.ok()) return Error(Code::kRetry, "the {} has not been reached yet", options.role);
  return first_error;
}

Status RedisClient::Discover(Reach reach) {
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

Node& RedisClient::NodeAt(const config::Address& address) {
  auto& node = nodes_[address.ToString()];
  if (!node) node = std::make_unique<Node>(loop_, address, options_);
  return *node;
}

Node& RedisClient::AnyMaster() {
  const auto connected = std::ranges::find_if(masters_, &Node::connected);
  return connected == masters_.end() ? *masters_.front() : **connected;
}

Status RedisClient::ForEachMaster(const std::function<Status(Node&, size_t)>& work) {
  if (masters_.size() == 1) return work(*masters_[0], 0);
  if (!fan_out_ || fanned_masters_ != masters_) {
    lane_nodes_.clear();
    fanned_masters_ = masters_;
    fan_out_.emplace(loop_, masters_.size());
    for (size_t i = 0; i < masters_.size(); ++i)
      lane_nodes_.push_back(masters_[i]->CopyOn(fan_out_->LoopOf(i)));
  }
  return fan_out_->Run([&](net::Loop& loop, size_t i) {
    // The loop has stood still, and may have a close to notice. The node then connects again.
    KF_TRY(loop.Sleep(Millis(0)));
    lane_nodes_[i].CheckIdle().Ignore();
    return work(lane_nodes_[i], i);
  });
}

std::vector<Result<Reply>> RedisClient::CallMasters(resp::ArgList args) {
  std::vector<Status> sent;
  for (Node* master : masters_) {
    sent.push_back(master->Connect());
    if (!sent.back().ok()) continue;
    master->Queue(args);
    sent.back() = master->SendOutbox();
  }
  std::vector<Result<Reply>> replies;
  for (size_t i = 0; i < sent.size(); ++i) {
    Result<Reply> reply = sent[i].ok() ? masters_[i]->Read() : sent[i];
    if (reply.ok() && reply->is_error())
      reply = reply->error().In(*args.begin()).In(masters_[i]->name());
    replies.push_back(std::move(reply));
  }
  return replies;
}

Status RedisClient::MeasureLink() {
  constexpr int64_t kLargestScale = 32;
  constexpr int kPings = 3;
  Millis round_trip = Millis::max();
  for (int i = 0; i < kPings; ++i) {
    const SteadyTime asked = SteadyNow();
    KF_TRY(AnyMaster().Send({"PING"}));
    round_trip = std::min(round_trip, Since(asked));
  }
  link_scale_ = static_cast<size_t>(std::clamp<int64_t>(round_trip.count(), 1, kLargestScale));
  return {};
}

void RedisClient::Disconnect() {
  for (auto& [address, node] : nodes_) node->Fail({}).Ignore();
}

Status RedisClient::CheckIdle() {
  Status status;
  for (auto& [address, node] : nodes_) status = node->CheckIdle();
  return topology_.cluster || options_.writer.empty() ? Status() : status;
}

Result<ClusterNodes> RedisClient::ViewIn(const Reply& reply, Node& node) {
  KF_ASSIGN(ClusterNodes view, ParseClusterNodes(reply.text(), node.address().tcp));
  if (!by_hostname_ && HasHostnames(view)) {
    const auto slots = node.Call({"CLUSTER", "SLOTS"});
    // Where it is forbidden, IP addresses must do.
    if (!slots.status().Is(Code::kFailed) || !node.connected()) KF_TRY(slots);
    by_hostname_ = slots.ok() && PrefersHostnames(*slots, view);
  }
  if (by_hostname_ == true) UseHostnames(view);
  return view;
}

Status RedisClient::Refresh(bool thorough) {
  if (!topology_.cluster) return {};
  std::vector<Node*> candidates = masters_;
  if (masters_.empty()) candidates.push_back(&NodeAt(seed_));
  // Those that answered last time come first, so that a dead one is not waited for.
  std::stable_partition(candidates.begin(), candidates.end(),
                        [](Node* node) { return node->connected(); });
  for (const ShardLayout& shard : topology_.shards) {
    for (const config::Address& replica : shard.replicas) candidates.push_back(&NodeAt(replica));
  }

  ClusterNodes lines;
  Status failure;
  const auto take = [&](Node& node, const Result<Reply>& reply) {
    auto view = reply.ok() ? ViewIn(*reply, node) : reply.status();
    if (!view.ok()) {
      failure = view.status();
      return failure.Is(Code::kStopped) ? failure : Status();
    }
    // One whole view is enough; of the others only what each node says of itself is kept.
    if (!lines.empty()) std::erase_if(*view, [](const ClusterNode& line) { return !line.myself; });
    lines.insert(lines.end(), view->begin(), view->end());
    return Status();
  };
  if (thorough && !masters_.empty()) {
    const auto replies = CallMasters({"CLUSTER", "NODES"});
    for (size_t i = 0; i < replies.size(); ++i) KF_TRY(take(*masters_[i], replies[i]));
    candidates.erase(candidates.begin(), candidates.begin() + std::ssize(masters_));
  }
  for (size_t i = 0; i < candidates.size() && lines.empty(); ++i)
    KF_TRY(take(*candidates[i], candidates[i]->Call({"CLUSTER", "NODES"})));
  if (!failure.ok() && lines.empty()) return failure;
  Topology topology = JoinViews(lines, seed_);
  if (topology.shards.empty()) {
    return Error(Code::kRetry, "{}: the cluster has no slots assigned", name());
  }
  cluster_nodes_ = std::move(lines);
  Adopt(std::move(topology));
  return {};
}

void RedisClient::Adopt(Topology topology) {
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

namespace {

constexpr int kMaxRedirections = 16;

bool IsAsk(std::string_view error) { return error.starts_with("ASK "); }

}  // namespace

Status RedisClient::Dispatch(Requests& requests) {
  std::vector<Node*> used;
  std::vector<Node*> down;
  for (size_t i = 0; i < requests.size(); ++i) {
    Requests::Item& item = requests.items_[i];
    if (item.stage != Requests::Stage::kUnsent) continue;
    if (!item.asking) item.node = owners_[topology_.cluster ? Index(item.slot) : 0];
    Node& node = *item.node;
    if (node.outbox().empty()) {
      if (std::ranges::find(down, &node) != down.end()) continue;
      // SELECT is never pipelined: were it refused, what follows would land in another database.
      if (Status ready = node.Select(requests.db()); !ready.ok()) {
        if (!topology_.cluster || !ready.temporary()) {
          Disconnect();
          return ready;
        }
        obstacle_ = ready;
        stale_ = true;
        down.push_back(&node);
        continue;
      }
      used.push_back(&node);
    }
    if (item.asking) resp::AppendCommand(node.outbox(), {"ASKING"});
    options_.key_prefix.AppendRenamed(node.outbox(), requests.request(i));
    item.stage = Requests::Stage::kSent;
  }
  for (Node* node : used) {
    Status sent = node->SendOutbox(requests.lent_);
    if (sent.ok()) continue;
    obstacle_ = sent;
    stale_ = true;
    if (topology_.cluster && sent.temporary()) continue;
    Disconnect();
    return sent;
  }
  return {};
}

Status RedisClient::ReadReply(Requests& requests, Requests::Item& item) {
  Node& node = *item.node;
  bool refused = false;
  for (uint32_t i = 0; i < item.commands + (item.asking ? 1 : 0); ++i) {
    KF_ASSIGN(const size_t reply, requests.replies_.Read(node.stream(), node.timeout()));
    if (refused) continue;
    item.reply = reply;
    refused = Reply(requests.replies_, reply).is_error();
  }
  item.stage = refused ? Requests::Stage::kRefused : Requests::Stage::kDone;
  return {};
}

Result<bool> RedisClient::Collect(Requests& requests) {
  bool all_done = true;
  for (Requests::Item& item : requests.items_) {
    if (item.stage == Requests::Stage::kSent && item.node->connected()) {
      if (const Status read = ReadReply(requests, item); !read.ok()) {
        obstacle_ = item.node->Fail(read);
        if (!topology_.cluster || !obstacle_.temporary()) {
          Disconnect();
          return obstacle_;
        }
        stale_ = true;
      }
    }
    if (item.stage == Requests::Stage::kSent) {
      const bool strict = requests.order_ == Requests::Order::kStrict;
      item.stage = strict ? Requests::Stage::kDone : Requests::Stage::kUnsent;
      item.asking = false;
      if (strict) {
        item.reply = requests.replies_.AddError(
            fmt::format("{} the connection to {} broke", kUnknownOutcome, item.node->name()));
      }
    }
    all_done &= item.stage == Requests::Stage::kDone;
  }
  return all_done || ChooseRetries(requests);
}

// Decides which refused requests go again. Returns whether none is left to send.
bool RedisClient::ChooseRetries(Requests& requests) {
  const bool strict = requests.order_ == Requests::Order::kStrict;
  SlotSet overtaken;
  bool all_done = true;
  for (size_t i = requests.size(); i-- > 0;) {
    Requests::Item& item = requests.items_[i];
    const Reply reply = requests.reply(i);
    if (item.stage == Requests::Stage::kUnsent) {
      item.asking = false;
    } else if (item.stage == Requests::Stage::kDone) {
      if (strict) overtaken.set(Index(item.slot));
    } else if (!topology_.cluster) {
      item.stage = Requests::Stage::kDone;
    } else {
      Node* elsewhere = RedirectTarget(reply.text(), *item.node);
      const Status error = reply.error();
      const bool ask = elsewhere != nullptr && IsAsk(reply.text());
      const bool torn = reply.text().starts_with("TRYAGAIN");
      if (elsewhere != nullptr && !ask) owners_[Index(item.slot)] = elsewhere;
      stale_ |= !ask && (elsewhere != nullptr || error.temporary());
      // A key that was asked for elsewhere is not here, so no later request can have changed it.
      const bool again = ask || ((elsewhere != nullptr || error.temporary()) &&
                                 !(strict && (torn || overtaken[Index(item.slot)])));
      if (again) obstacle_ = error.As(Code::kRetry).In(item.node->name());
      item.stage = again ? Requests::Stage::kUnsent : Requests::Stage::kDone;
      item.asking = ask;
      if (ask) item.node = elsewhere;
    }
    all_done &= item.stage == Requests::Stage::kDone;
  }
  return all_done;
}

// The node that a MOVED or ASK error names; null for any other error.
Node* RedisClient::RedirectTarget(std::string_view error, const Node& from) {
  if (!IsRedirection(error)) return nullptr;
  const auto where = FindRedirected(error, from.address().tcp, cluster_nodes_);
  return where ? &NodeAt(seed_.At(*where)) : nullptr;
}

Status RedisClient::Exchange(Requests& requests, Millis timeout) {
  const SteadyTime give_up = SteadyNow() + timeout;
  net::Backoff backoff(Millis(5), Millis(250));
  for (int round = 0;; ++round) {
    KF_TRY(Dispatch(requests));
    KF_ASSIGN(const bool done, Collect(requests));
    if (done) return {};
    if (round > 0) {
      if (SteadyNow() > give_up) return obstacle_;
      KF_TRY(loop_.Sleep(backoff.Next()));
      // A first redirection is newer than any node's gossip, so the layout is read only now.
      if (stale_) Refresh(false).Ignore();
    }
  }
}

Status RedisClient::Run(Requests& requests) {
  KF_TRY(Exchange(requests));
  return requests.FirstError().In(name());
}

Result<Reply> RedisClient::Call(Db db, std::string_view key, resp::Args args) {
  std::string plain;
  std::string prefixed;
  resp::CommandScanner scanner;
  if (!options_.key_prefix.empty()) {
    resp::AppendCommand(plain, args);
    options_.key_prefix.AppendRenamed(prefixed, plain);
    scanner.Next(prefixed);
    args = scanner.args();
  }
  Node* node = owners_[topology_.cluster ? Index(Route(key)) : 0];
  for (int hop = 0;; ++hop) {
    KF_TRY(node->Select(db));
    KF_ASSIGN(Reply reply, node->Send(args));
    if (!reply.is_error()) return reply;
    Node* elsewhere = RedirectTarget(reply.text(), *node);
    if (elsewhere == nullptr) return reply.error().In(node->name());
    if (!topology_.cluster || hop == kMaxRedirections) {
      return Error(Code::kRetry, "{}: {} is in a slot that is moving", node->name(), Quote(key));
    }
    node = elsewhere;
    if (IsAsk(reply.text())) {
      // ASKING counts for one command, which must not be the SELECT.
      KF_TRY(node->Select(db));
      KF_TRY(node->Call({"ASKING"}));
    } else {
      owners_[Index(Route(key))] = node;
    }
  }
}

Status RedisClient::CallEverywhere(resp::Args args, Db db) {
  KF_TRY(Refresh(false));
  for (Node* master : masters_) {
    KF_TRY(master->Select(db));
    KF_TRY(master->Call(args));
  }
  return {};
}

}  // namespace keyferry

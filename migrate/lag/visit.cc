#include "migrate/lag/visit.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/cluster_nodes.h"
#include "core/client/node.h"
#include "core/client/sentinel.h"
#include "migrate/lag/witness.h"

namespace keyferry::lag {
namespace {

using Found = std::function<void(const config::Address&)>;

Stray StrayOf(config::HostPort master, std::string_view replica, std::string evidence) {
  return {std::move(master),
          {.address = Printable(replica),
           .verdict = Verdict::kStalled,
           .evidence = std::move(evidence)}};
}

Result<ClusterNodes> AskForNodes(Node& client, const config::HostPort& asked) {
  KF_ASSIGN(const Reply reply, client.Call({"CLUSTER", "NODES"}));
  KF_ASSIGN(auto nodes, ParseClusterNodes(reply.text(), asked));
  if (!HasHostnames(nodes)) return nodes;
  client.Queue({"CLUSTER", "SLOTS"});
  KF_ASSIGN(const Reply slots, client.Read());
  if (PrefersHostnames(slots, nodes)) UseHostnames(nodes);
  return nodes;
}

Status FollowCluster(Node& client, Visit& visit, const Found& found) {
  KF_ASSIGN(const auto nodes, AskForNodes(client, visit.address.tcp));
  for (const ClusterNode& node : nodes) {
    if (node.address.port == 0) continue;
    if ((node.slots | node.moving).any() && !node.myself) found(visit.address.At(node.address));
    if (!node.failed) continue;
    const auto master = std::ranges::find(nodes, node.master_id, &ClusterNode::id);
    if (master == nodes.end()) continue;
    // A master lists its replicas by IP address.
    visit.strays.push_back(StrayOf(master->myself ? visit.address.tcp : master->address,
                                   config::HostPort{node.ip, node.address.port}.ToString(),
                                   "it is not attached, and the cluster marks it as failed"));
  }
  return {};
}

Status FollowSentinel(Node& client, const Visit& visit, const Found& found) {
  KF_ASSIGN(const Reply masters, client.Call({"SENTINEL", "masters"}));
  if (masters.size() == 0) return {Code::kFailed, "this sentinel watches no master"};
  for (const Reply& master : masters) {
    found(visit.address.At({std::string(master.Field("ip").text()),
                            ParseInt<uint16_t>(master.Field("port").text()).value_or(0)}));
  }
  return {};
}

// A replica's lag is known to its master.
void FollowReplica(const resp::Info& info, Visit& visit, const Found& found) {
  const config::HostPort master{std::string(info.Text("master_host")),
                                ParseInt<uint16_t>(info.Text("master_port")).value_or(0)};
  found(visit.address.At(master));
  const bool up = info.Text("master_link_status") == "up";
  Stray stray = StrayOf(master, visit.address.ToString(),
                        up ? "it says its link is up, but the master lists no replica"
                           : "it is not attached, and says its link is down");
  stray.believes_attached = up || info.Number("master_sync_in_progress") == 1;
  visit.strays.push_back(std::move(stray));
}

Result<std::unique_ptr<Node>> Connect(net::Loop& loop, const config::Address& address,
                                      Millis timeout) {
  auto client = Node::Open(loop, address, timeout);
  // A sentinel often lacks the password of the servers that it watches.
  if (client.status().Is(Code::kFailed) && !address.login.password.empty()) {
    config::Address as_sentinel = address;
    as_sentinel.login = address.sentinel_login;
    auto sentinel = Node::Open(loop, as_sentinel, timeout);
    if (sentinel.ok()) {
      const Result<Reply> info = (*sentinel)->Call({"INFO", "server"});
      if (info.ok() && IsSentinel(resp::Info(info->text()))) return sentinel;
    }
  }
  return client;
}

Status Attempt(net::Loop& loop, Visit& visit, const InspectOptions& options,
               MasterTimeline& timeline, const Found& found) {
  if (visit.address.kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, LocateMaster(loop, visit.address));
    found(master);
    return {};
  }
  KF_ASSIGN(const auto client, Connect(loop, visit.address, options.timeout));
  client->set_reply_limit(kMaxAnswerBytes);
  KF_ASSIGN(const Reply reply, client->Call({"INFO"}));
  const resp::Info info(reply.text());
  if (IsSentinel(info)) return FollowSentinel(*client, visit, found);
  if (info.Text("role").empty()) return {Code::kFailed, "its INFO says nothing of replication"};
  visit.run_id = info.Text("run_id");
  if (visit.given && info.Number("cluster_enabled") == 1) {
    KF_TRY(FollowCluster(*client, visit, found).In("CLUSTER NODES"));
  }
  if (visit.given && info.Text("role") == "slave") {
    FollowReplica(info, visit, found);
    if (ListReplicas(info).empty()) return {};
  }
  KF_ASSIGN(visit.report, Inspect(*client, visit.address, info, options, timeline));
  return {};
}

}  // namespace

void PayVisit(net::Loop& loop, Visit& visit, const InspectOptions& options,
              MasterTimeline& timeline, const Found& found) {
  const Status status = Attempt(loop, visit, options, timeline, found);
  if (!status.ok()) visit.report = MasterReport{.error = Printable(status.message())};
  if (visit.report) visit.report->address = Printable(visit.address.ToString());
}

}  // namespace keyferry::lag

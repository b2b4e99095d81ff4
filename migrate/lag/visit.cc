#include "migrate/lag/visit.h"

#include <map>

#include "migrate/lag/witness.h"
#include "proxy/base/text.h"
#include "proxy/net/sentinel.h"

namespace keyferry::lag {
namespace {

using Found = std::function<void(const config::Address&)>;

struct ClusterNode {
  config::HostPort address;
  std::string_view master_id;
  bool myself = false;
  bool failed = false;
  bool serves_slots = false;
};

std::map<std::string_view, ClusterNode> ParseClusterNodes(std::string_view text) {
  enum Field { kId, kAddress, kFlags, kMasterId, kFirstSlot = 8 };
  std::map<std::string_view, ClusterNode> nodes;
  for (const std::string_view line : Split(text, '\n')) {
    const std::vector<std::string_view> fields = Split(line, ' ');
    if (fields.size() < kFirstSlot) continue;
    const auto address = ParseNode(fields[kAddress].substr(0, fields[kAddress].find('@')));
    if (!address || address->port == 0) continue;
    ClusterNode node{*address, fields[kMasterId]};
    for (const std::string_view flag : Split(fields[kFlags], ',')) {
      node.myself = node.myself || flag == "myself";
      node.failed = node.failed || flag == "fail" || flag == "fail?";
    }
    node.serves_slots = fields.size() > kFirstSlot;
    nodes[fields[kId]] = node;
  }
  return nodes;
}

Stray StrayOf(config::HostPort master, std::string_view replica, std::string evidence) {
  return {std::move(master),
          {.address = Printable(replica),
           .verdict = Verdict::kStalled,
           .evidence = std::move(evidence)}};
}

Status FollowCluster(net::Client& client, Visit& visit, const Found& found) {
  KF_ASSIGN(const net::Reply reply, client.Call({"CLUSTER", "NODES"}));
  const auto nodes = ParseClusterNodes(reply.text);
  for (const auto& [id, node] : nodes) {
    if (node.serves_slots && !node.myself) found(visit.address.At(node.address));
    const auto master = nodes.find(node.master_id);
    if (!node.failed || master == nodes.end()) continue;
    visit.strays.push_back(
        StrayOf(master->second.myself ? visit.address.tcp : master->second.address,
                node.address.ToString(), "it is not attached, and the cluster marks it as failed"));
  }
  return {};
}

Status FollowSentinel(net::Client& client, const Visit& visit, const Found& found) {
  KF_ASSIGN(const net::Reply masters, client.Call({"SENTINEL", "masters"}));
  if (masters.elements.empty()) return {Code::kFailed, "this sentinel watches no master"};
  for (const net::Reply& master : masters.elements) {
    config::HostPort node;
    for (size_t i = 0; i < master.elements.size(); i += 2) {
      const std::string& value = master[i + 1].text;
      if (master[i].text == "ip") node.host = value;
      if (master[i].text == "port") node.port = ParseInt<uint16_t>(value).value_or(0);
    }
    found(visit.address.At(node));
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

Result<std::unique_ptr<net::Client>> Connect(net::Loop& loop, const config::Address& address,
                                             Millis timeout) {
  auto client = net::Client::Connect(loop, address, timeout);
  // A sentinel often lacks the password of the servers that it watches.
  if (client.status().Is(Code::kFailed) && !address.login.password.empty()) {
    config::Address as_sentinel = address;
    as_sentinel.login = address.sentinel_login;
    auto sentinel = net::Client::Connect(loop, as_sentinel, timeout);
    if (sentinel.ok()) {
      const Result<net::Reply> info = (*sentinel)->Call({"INFO", "server"});
      if (info.ok() && resp::Info(info->text).Text("redis_mode") == "sentinel") return sentinel;
    }
  }
  return client;
}

Status Attempt(net::Loop& loop, Visit& visit, const InspectOptions& options, Timeline& timeline,
               const Found& found) {
  if (visit.address.kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, net::Locate(loop, visit.address));
    found(master);
    return {};
  }
  KF_ASSIGN(const auto client, Connect(loop, visit.address, options.timeout));
  client->set_reply_limit(kMaxAnswerBytes);
  KF_ASSIGN(const net::Reply reply, client->Call({"INFO"}).In("INFO"));
  const resp::Info info(reply.text);
  if (info.Text("redis_mode") == "sentinel" || info.Text("server_mode") == "sentinel") {
    return FollowSentinel(*client, visit, found);
  }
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

void PayVisit(net::Loop& loop, Visit& visit, const InspectOptions& options, Timeline& timeline,
              const Found& found) {
  const Status status = Attempt(loop, visit, options, timeline, found);
  if (!status.ok()) visit.report = MasterReport{.error = Printable(status.message())};
  if (visit.report) visit.report->address = Printable(visit.address.ToString());
}

}  // namespace keyferry::lag

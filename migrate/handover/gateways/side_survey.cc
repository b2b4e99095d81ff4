#include "migrate/handover/gateways/side_survey.h"

#include <algorithm>

#include "migrate/apply/claims/rivals.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kSurveyTimeout = std::chrono::seconds(2);
constexpr int64_t kMostClientsListed = 2000;

std::vector<config::Address> SurveySeeds(config::Address given, const gateway::SideLayout& known) {
  given.client_name = std::string(kOwnNamePrefix) + "gateways";
  std::vector<config::Address> seeds = {given};
  for (const gateway::SideNode& node : known.nodes) {
    if (const auto place = ParseNode(node.address)) seeds.push_back(given.At(*place));
  }
  return seeds;
}

}  // namespace

SideSurvey::SideSurvey(net::Loop& loop, const config::Address& given,
                       const gateway::SideLayout& known)
    : loop_(loop), seeds_(SurveySeeds(given, known)), servers_(loop, seeds_, "serving side") {}

Result<gateway::SideLayout> SideSurvey::Describe() {
  if (!client_) {
    KF_ASSIGN(client_, RedisClient::Connect(loop_, seeds_, {"server", kSurveyTimeout}));
  }
  const config::Address& given = seeds_.front();
  gateway::SideLayout side{.address = given.ToString(),
                           .tls = given.tls.enabled,
                           .tls_server_name = given.tls.server_name,
                           .whole_seconds = client_->version() < resp::Version{6, 0}};
  if (given.kind == config::Address::Kind::kSentinel) return side;
  KF_TRY(client_->CheckIdle());
  KF_TRY(client_->Refresh(false));
  if (!client_->cluster()) {
    // The migration may follow a replica.
    KF_ASSIGN(const ClaimHolders holders, FindClaimHolders(*client_));
    side.address = holders.masters.front()->address().ToString();
    return side;
  }
  const auto add = [&](const config::Address& server, const ShardLayout& shard, bool master) {
    const ClusterNodes& nodes = client_->cluster_nodes();
    const auto node = std::ranges::find(nodes, server.tcp, &ClusterNode::address);
    side.nodes.push_back({server.tcp.ToString(), node != nodes.end() ? node->ip : "",
                          FormatSlots(shard.slots), master});
  };
  for (const ShardLayout& shard : client_->topology().shards) add(shard.master, shard, true);
  for (const ShardLayout& shard : client_->topology().shards) {
    for (const config::Address& replica : shard.replicas) add(replica, shard, false);
  }
  if (side.nodes.empty()) return Error(Code::kRetry, "{} serves no slot", client_->name());
  return side;
}

Result<std::vector<ListedClient>> SideSurvey::ListClients(bool at_any_cost) {
  KF_TRY(servers_.Refresh());
  KF_TRY(servers_.ForEach([&](Node& server, Servers::Role) -> Status {
    KF_ASSIGN(const resp::Info info, server.Info("clients"));
    if (at_any_cost || info.Number("connected_clients") <= kMostClientsListed) return {};
    return Error(Code::kFailed, "{} has over {} clients, so only `switch --dry-run` lists them",
                 server.name(), kMostClientsListed);
  }));
  return servers_.ListClients();
}

}  // namespace keyferry::migrate

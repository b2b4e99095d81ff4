#include "migrate/handover/servers.h"

#include <algorithm>
#include <map>

#include "core/base/guarded.h"
#include "core/base/text.h"
#include "core/client/sentinel.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/handover/source_pause.h"
#include "migrate/reconcile/watch/source_watch.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kServerTimeout = std::chrono::seconds(2);
constexpr Millis kBetweenReplicaLooks{1};

bool IsNeverPromoted(Node& replica) {
  const auto info = replica.Info("replication");
  return info.ok() && info->Number("slave_priority") == 0;
}

}  // namespace

Servers::Servers(net::Loop& loop, std::vector<config::Address> seeds, std::string role)
    : loop_(loop), seeds_(std::move(seeds)), options_{std::move(role), kServerTimeout} {
  for (config::Address& seed : seeds_) seed.client_name = std::string(kOwnNamePrefix) + "switch";
}

Result<std::vector<Servers::Member>> Servers::Find() {
  if (client_ && seeds_.front().kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, LocateMaster(loop_, seeds_.front()));
    if (master.tcp != client_->AnyMaster().address().tcp) client_.reset();
  }
  if (!client_) {
    KF_ASSIGN(client_, RedisClient::Connect(loop_, seeds_, options_));
  }
  KF_TRY(client_->CheckIdle());
  KF_TRY(client_->Refresh(false));
  cluster_nodes_ = NodesOf(client_->topology());
  std::vector<ShardLayout> shards = client_->topology().shards;
  if (!client_->cluster()) {
    KF_ASSIGN(const ClaimHolders holders, FindClaimHolders(*client_));
    Node& master = *holders.masters.front();
    shards = {{.master = master.address()}};
    KF_ASSIGN(shards.front().replicas, ReplicasOf(master));
  }
  std::vector<Member> members;
  for (const ShardLayout& shard : shards) {
    members.push_back({shard.master});
    for (const config::Address& replica : shard.replicas)
      members.push_back({replica, shard.master.ToString()});
  }
  return members;
}

Status Servers::Refresh() {
  KF_ASSIGN(std::vector<Member> found, Find());
  const auto same = [](const Member& a, const Member& b) {
    return a.address.ToString() == b.address.ToString() && a.master == b.master;
  };
  if (std::ranges::equal(found, members_, same)) return {};
  nodes_.clear();
  members_ = std::move(found);
  fan_out_.emplace(loop_, members_.size());
  for (const Member& member : members_)
    nodes_.emplace_back(fan_out_->LoopOf(nodes_.size()), member.address, options_);
  return {};
}

Status Servers::ForEach(const Work& work) {
  if (members_.empty()) KF_TRY(Refresh());
  Guarded<std::vector<std::string>> unreached;
  Status done = fan_out_->Run([&](net::Loop& loop, size_t i) -> Status {
    Node& node = nodes_[i];
    KF_TRY(loop.Sleep(Millis(0)));
    node.CheckIdle().Ignore();
    const Role role = members_[i].master.empty() ? Role::kMaster : Role::kReplica;
    Status status = work(node, role);
    if (status.ok() || role == Role::kMaster || status.Is(Code::kStopped)) return status;
    if (node.connected() && IsNeverPromoted(node)) return {};
    if (node.connected() && !status.temporary()) return status;
    unreached.With([&](auto& all) { all.push_back(status.message()); });
    return {};
  });
  unreached_ = unreached.Get();
  return done;
}

Result<std::vector<ListedClient>> Servers::ListClients() {
  Guarded<std::vector<ListedClient>> all;
  KF_TRY(ForEach([&](Node& node, Role) -> Status {
    KF_ASSIGN(const auto clients, ReadClients(node));
    all.With([&](auto& found) {
      std::ranges::copy_if(clients, std::back_inserter(found), &ListedClient::of_application);
    });
    return {};
  }));
  return all.Get();
}

Result<uint64_t> Servers::CloseClients() {
  std::atomic<uint64_t> closed = 0;
  KF_TRY(ForEach([&](Node& node, Role) -> Status {
    KF_ASSIGN(auto clients, ReadClients(node));
    std::erase_if(clients, [](const ListedClient& client) { return !client.of_application(); });
    for (const ListedClient& client : clients) node.Queue({"CLIENT", "KILL", "ID", client.id});
    Status refusal;
    for (size_t i = 0; i < clients.size(); ++i) {
      KF_ASSIGN(const Reply killed, node.Read());
      if (killed.is_error()) refusal = killed.error().In("CLIENT KILL").In(node.name());
      closed += static_cast<uint64_t>(killed.integer());
    }
    return refusal;
  }));
  return closed.load();
}

Status Servers::AwaitReplicas(SteadyTime give_up) {
  if (std::ranges::all_of(members_, &std::string::empty, &Member::master)) return {};
  Guarded<std::map<std::string, int64_t>> offsets;
  KF_TRY(ForEach([&](Node& node, Role role) -> Status {
    if (role == Role::kReplica) return {};
    KF_ASSIGN(const resp::Info info, node.Info("replication"));
    offsets.With([&](auto& all) {
      all[node.address().ToString()] = info.Number("master_repl_offset").value_or(0);
    });
    return {};
  }));
  auto goals = offsets.Get();
  return ForEach([&](Node& node, Role role) -> Status {
    const std::string& master = members_[&node - nodes_.data()].master;
    while (role == Role::kReplica) {
      KF_ASSIGN(const resp::Info info, node.Info("replication"));
      if (info.Text("master_link_status") != "up" || info.Number("slave_priority") == 0 ||
          info.Number("slave_repl_offset") >= goals.at(master)) {
        break;
      }
      if (SteadyNow() > give_up) {
        return Error(Code::kFailed, "{} lags behind its master, and would lack writes if promoted",
                     node.name());
      }
      KF_TRY(node.loop().Sleep(kBetweenReplicaLooks));
    }
    return {};
  });
}

}  // namespace keyferry::migrate

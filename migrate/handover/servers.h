// Every server of one deployment that takes writes or could be promoted to: masters and replicas.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/client/client_list.h"
#include "core/client/redis_client.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class Servers {
 public:
  enum class Role { kMaster, kReplica };
  using Work = std::function<Status(Node&, Role)>;

  // The first of `seeds` that answers stands for the deployment. `role` is for messages.
  Servers(net::Loop& loop, std::vector<config::Address> seeds, std::string role);

  // Finds the servers. After a failure, those that were found before remain.
  Status Refresh();
  // On all at once. A master's error is returned, and so is a replica's refusal, unless that
  // replica is never promoted. Replicas that are out of reach are in `unreached` instead.
  Status ForEach(const Work& work);
  [[nodiscard]] const std::vector<std::string>& unreached() const { return unreached_; }
  // For later seeds; none outside a cluster.
  [[nodiscard]] const std::vector<std::string>& cluster_nodes() const { return cluster_nodes_; }

  // Those of applications, on all servers.
  Result<std::vector<ListedClient>> ListClients();
  // Gives how many there were.
  Result<uint64_t> CloseClients();
  // Until each replica that is in step with its master has all that the master has now.
  Status AwaitReplicas(SteadyTime give_up);

 private:
  struct Member {
    config::Address address;
    std::string master;  // Its address; empty for a master.
  };

  Result<std::vector<Member>> Find();

  net::Loop& loop_;
  std::vector<config::Address> seeds_;
  NodeOptions options_;
  std::unique_ptr<RedisClient> client_;
  std::vector<std::string> cluster_nodes_;
  std::vector<Member> members_;
  std::optional<net::FanOut> fan_out_;
  std::vector<Node> nodes_;  // Of the members, on its loops.
  std::vector<std::string> unreached_;
};

}  // namespace keyferry::migrate

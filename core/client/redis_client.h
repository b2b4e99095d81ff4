// A deployment, standalone or cluster, as one place to send commands to.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "core/client/key_prefix.h"
#include "core/client/node.h"
#include "core/client/requests.h"
#include "core/client/topology.h"
#include "core/net/fan_out.h"

namespace keyferry {

// Belongs to its loop's thread. A cluster's redirections are followed and its broken connections
// made again; a writer's connection to a lone server is not, since what the server holds is then
// unknown.
class RedisClient {
 public:
  enum class Reach {
    kDeployment,
    kOneNode,  // Only the given server, even in a cluster: a redirection stays an error reply.
  };

  // The first of `seeds` that answers stands for the deployment.
  static Result<std::unique_ptr<RedisClient>> Connect(net::Loop& loop,
                                                      const std::vector<config::Address>& seeds,
                                                      NodeOptions options,
                                                      Reach reach = Reach::kDeployment);

  // Whether a command's keys must share a slot.
  [[nodiscard]] bool cluster() const { return cluster_; }
  // One that is also counts as a cluster.
  [[nodiscard]] bool proxy() const { return options_.proxy.has_value(); }
  // As first reached; empty if the server does not allow INFO.
  [[nodiscard]] const resp::Info& info() const { return info_; }
  [[nodiscard]] resp::Version version() const { return version_; }
  [[nodiscard]] const Topology& topology() const { return topology_; }
  [[nodiscard]] const ClusterNodes& cluster_nodes() const { return cluster_nodes_; }
  // In the order of topology().shards.
  [[nodiscard]] const std::vector<Node*>& masters() const { return masters_; }
  // One that is connected, if any is.
  Node& AnyMaster();
  Node& NodeAt(const config::Address& address);
  // On all masters at once. If there are several, each has a second connection, kept for this.
  Status ForEachMaster(const std::function<Status(Node& master, size_t index)>& work);
  // One command on all masters, in one round trip once they are connected. Not for a proxy.
  std::vector<Result<Reply>> CallMasters(resp::ArgList args);
  // "target 10.0.0.1:6379", by the server that was reached first.
  [[nodiscard]] std::string name() const {
    return (options_.role.empty() ? "" : options_.role + " ") + seed_.ToString();
  }
  [[nodiscard]] Slot Route(std::string_view key) const {
    return cluster_ ? options_.key_prefix.TargetSlot(key) : Slot{};
  }
  // How many times the usual amount must be in flight to fill the link: about the round trip in
  // milliseconds, up to 32. It is 1 until MeasureLink.
  [[nodiscard]] size_t link_scale() const { return link_scale_; }
  Status MeasureLink();
  net::Loop& loop() { return loop_; }

  // Learns the layout again. A thorough look asks every master, and so sees slots on the move.
  Status Refresh(bool thorough);

  // Replies that are still due would otherwise be taken for those of later requests.
  void Disconnect();
  // See Node::CheckIdle. An error only where the connection cannot be made again.
  Status CheckIdle();

  // Sends, and waits for every reply. An error reply that will not pass is left for the caller.
  Status Exchange(Requests& requests, Millis timeout = kTimeout);
  // As Exchange, but any error reply is an error.
  Status Run(Requests& requests);
  // One command, sent where `key` lives.
  Result<Reply> Call(Db db, std::string_view key, resp::Args args);
  Status CallEverywhere(resp::Args args, Db db = 0);
  Status CallEverywhere(resp::ArgList args) { return CallEverywhere(resp::Args(args)); }

  // Exchange in steps, to keep several Requests for one database in flight. Collect them in the
  // order of dispatch; it says whether all are answered. Finish the rest with Exchange, once none
  // is in flight.
  Status Dispatch(Requests& requests);
  Result<bool> Collect(Requests& requests);

 private:
  static constexpr Millis kTimeout = std::chrono::seconds(2);

  RedisClient(net::Loop& loop, config::Address seed, NodeOptions options);

  Status Discover(Reach reach);
  // `reply` is that of `node` to CLUSTER NODES.
  Result<ClusterNodes> ViewIn(const Reply& reply, Node& node);
  void Adopt(Topology topology);
  Status ReadReply(Requests& requests, Requests::Item& item);
  bool ChooseRetries(Requests& requests);
  Node* RedirectTarget(std::string_view error, const Node& from);

  net::Loop& loop_;
  config::Address seed_;
  NodeOptions options_;
  resp::Info info_;
  resp::Version version_;
  bool cluster_ = false;
  Topology topology_;
  ClusterNodes cluster_nodes_;       // What it was made from.
  std::optional<bool> by_hostname_;  // Asked once, when a node first announces one.
  std::map<std::string, std::unique_ptr<Node>> nodes_;
  std::vector<Node*> masters_;
  std::optional<net::FanOut> fan_out_;
  std::vector<Node*> fanned_masters_;  // What it was made for.
  std::vector<Node> lane_nodes_;       // Their second connections, on its loops.
  std::vector<Node*> owners_;          // By slot; one entry where requests are not routed.
  Status obstacle_;                    // Why a request is not done yet.
  bool stale_ = false;
  size_t link_scale_ = 1;
};

}  // namespace keyferry

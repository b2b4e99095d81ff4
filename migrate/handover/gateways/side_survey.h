// What gateways need to know of one of the two deployments, and who is connected to it.
#pragma once

#include "migrate/handover/servers.h"
#include "proxy/gateway/order.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class SideSurvey {
 public:
  // `known` adds further seeds.
  SideSurvey(net::Loop& loop, const config::Address& given, const gateway::SideLayout& known);

  Result<gateway::SideLayout> Describe();
  // Those of applications. A server is busy for as long as it lists them, so one that has very
  // many is not asked, unless `at_any_cost`.
  Result<std::vector<ListedClient>> ListClients(bool at_any_cost);

 private:
  net::Loop& loop_;
  std::vector<config::Address> seeds_;
  std::unique_ptr<RedisClient> client_;
  Servers servers_;
};

}  // namespace keyferry::migrate

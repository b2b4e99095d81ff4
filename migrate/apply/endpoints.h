// Connecting to the sources and the target of a migration.
#pragma once

#include "config/options.h"
#include "core/client/redis_client.h"
#include "migrate/apply/journal/data_folder.h"

namespace keyferry::migrate {

// The operator's address, and then the nodes that were known under it.
std::vector<config::Address> Seeds(const config::Address& given, const SideRecord& side);

// Each side is reached through the operator's address, or else a node that the folder knows. Safe
// from any thread.
class Endpoints {
 public:
  Endpoints(const config::Options& options, const DataFolder& folder);

  Result<std::unique_ptr<RedisClient>> ConnectSource(net::Loop& loop, size_t source,
                                                     Millis timeout = NodeOptions().timeout) const;
  Result<std::unique_ptr<RedisClient>> ConnectTarget(net::Loop& loop, NodeOptions node = {}) const;

  const std::vector<config::Address> sources;   // They share one record of usage.
  const std::optional<config::Address> target;  // None for a proxy.

 private:
  const DataFolder& folder_;
  KeyPrefix key_prefix_;
  std::string target_proxy_;
};

}  // namespace keyferry::migrate

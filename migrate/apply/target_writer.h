// A shard's one connection for writing to the target.
#pragma once

#include "migrate/apply/applier.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/shard_state.h"

namespace keyferry::migrate {

struct TargetWriter {
  // Cuts any earlier connection of that shard's, so that its writes cannot land after ours.
  static Result<std::unique_ptr<TargetWriter>> Connect(net::Loop& loop, const Endpoints& endpoints,
                                                       ShardState& shard,
                                                       Millis timeout = NodeOptions().timeout);

  // Deletes the key that was half built when an earlier connection ended.
  Status RemoveScratchKey(const ShardState& shard) const;
  // That, and the checkpoint.
  Status RemoveBookkeeping(const ShardState& shard) const;

  std::unique_ptr<RedisClient> client;
  Capabilities capabilities;
  std::unique_ptr<Applier> applier;
};

}  // namespace keyferry::migrate

// Runs batches on a target so that each command takes effect once, and keeps the checkpoint.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/client/redis_client.h"
#include "core/keys/capabilities.h"
#include "migrate/apply/checkpoint.h"
#include "migrate/apply/shard_state.h"
#include "migrate/translate/batch.h"

namespace keyferry::migrate {

// After an error it is of no further use, and the checkpoint says where to go on from.
class Applier {
 public:
  // Called for each batch in order, with its refusals filled in, before the next can take effect.
  using Confirm = std::function<Status(Batch&)>;

  virtual ~Applier() = default;

  // With no batch in flight. Nothing if there is no checkpoint, or a damaged one.
  virtual Result<std::optional<Checkpoint>> Load() = 0;
  virtual Status Save(const Checkpoint& checkpoint) = 0;
  virtual Status Forget() = 0;
  // The target's database in which the checkpoint is a key, if it is one.
  [[nodiscard]] virtual std::optional<Db> checkpoint_db() const { return std::nullopt; }

  // The batch may stay in flight until the next call has returned, and must live that long.
  virtual Status Submit(Epoch epoch, Batch& batch, const Confirm& confirm) = 0;
  virtual Status Drain(const Confirm& confirm) = 0;
};

// For a lone server: a batch is one transaction that ends with the checkpoint.
std::unique_ptr<Applier> MakeTransactionApplier(RedisClient& target,
                                                const Capabilities& capabilities,
                                                const std::string& shard_name);
// For a cluster, which allows no such transaction: the checkpoint stays in the data folder, and
// the commands that may or may not have run are reported as refused.
// It waits for nodes that are down, and meanwhile shows that as the shard's obstacle.
std::unique_ptr<Applier> MakeClusterApplier(RedisClient& target, const Capabilities& capabilities,
                                            ShardState& shard,
                                            std::unique_ptr<io::File> checkpoint_file);

}  // namespace keyferry::migrate

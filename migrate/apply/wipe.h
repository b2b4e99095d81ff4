// Deleting many keys from the target at once.
#pragma once

#include <optional>

#include "core/keys/capabilities.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/shard_state.h"

namespace keyferry::migrate {

// Deletes a shard's keys by name, and leaves every other key alone. Of one source database or all,
// as written up to `until` or at any time. Safe to repeat.
Status WipeOwnedKeys(ShardState& shard, RedisClient& target, const Capabilities& capabilities,
                     std::optional<Db> db, std::optional<Offset> until);

// The target's keys in the selected slots and under the prefix, whoever wrote them.
Status ScanShare(const Selection& selection, RedisClient& target, const KeyListVisitor& visit);
// --existing flush: deletes all of those, unless a running migration has keys among them.
Status FlushExistingKeys(const Selection& selection, const Rivals& rivals, RedisClient& target);

// Holds that flush back until every shard has a whole snapshot that the target can take. Safe from
// any thread.
class FlushGate {
 public:
  explicit FlushGate(Rivals& rivals) : rivals_(rivals) {}

  void SetReady(size_t shard, bool ready);
  // Clears FolderRecord::flush_pending when it is done.
  Status FlushIfAllAreReady(ShardState& shard, RedisClient& target);

 private:
  Rivals& rivals_;
  Guarded<std::set<size_t>> ready_;
  std::mutex flushing_;
};

}  // namespace keyferry::migrate

// What an atomic slot migration (Redis 8.4, Valkey 9.0) does to a source shard's stream. The node
// that imports a slot streams a second copy of its keys while the owner still serves them, and
// whichever node ends up without the slot deletes them. None of that may reach the target.
#pragma once

#include "migrate/replay/shard_state.h"
#include "proxy/resp/command.h"

namespace keyferry::migrate {

// The slots whose keys TRIMSLOTS or a CLUSTER command deletes; nothing if it is in no known form.
std::optional<SlotSet> SlotsEmptiedBy(resp::Args args);

class SlotMoves {
 public:
  explicit SlotMoves(ShardState& shard);

  // Whether a carried key is in another shard's slot. Ownership is known as of now and not as of
  // the write, so the slot is then checked against its owner.
  Result<bool> LeaveToOwner(std::string_view key) {
    if (!clustered_) return false;
    return LeaveToOwner(SlotOf(key));
  }
  // For a command of Role::kSlots.
  Status Follow(const aof::Entry& entry);

 private:
  Result<bool> LeaveToOwner(Slot slot);

  ShardState& shard_;
  bool clustered_;
};

}  // namespace keyferry::migrate

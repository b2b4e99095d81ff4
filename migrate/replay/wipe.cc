#include "migrate/replay/wipe.h"

namespace keyferry::migrate {

Status WipeOwnedKeys(ShardState& shard, Servers& target, const Abilities& abilities,
                     std::optional<Db> db, std::optional<Offset> until) {
  Requests deletes;
  return shard.ForEachOwnedKey(target.loop(), until, [&](const KeyList& list) -> Status {
    const Db target_db = shard.shared.selection.Mapped(list.db);
    if (list.db != db.value_or(list.db) || target_db >= abilities.databases) return {};
    deletes.Reset(target_db);
    SlotSet moved_away;
    for (const std::string& key : list.keys) {
      deletes.Add(target.Route(key), {"UNLINK", key});
      if (const size_t slot = Index(SlotOf(key)); !shard.slots[slot]) moved_away.set(slot);
    }
    // Another shard may have written those since. The second time is for a sweep that began
    // between.
    const std::string why = "keys were removed that may have moved to another shard";
    KF_TRY(shard.shared.unsettled.Add(moved_away, why));
    KF_TRY(target.Run(deletes));
    return shard.shared.unsettled.Add(moved_away, why);
  });
}

}  // namespace keyferry::migrate

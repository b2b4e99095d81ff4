#include "migrate/replay/wipe.h"

#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

Status Unlink(Servers& target, const KeyList& list) {
  Requests deletes(list.db);
  for (const std::string& key : list.keys) deletes.Add(target.Route(key), {"UNLINK", key});
  return target.Run(deletes);
}

// For a shard that has lost names, on a target that nobody else uses.
Status WipeByPlace(ShardState& shard, Servers& target, std::optional<Db> db) {
  const Shared& shared = shard.shared;
  KF_TRY(ScanKeys(target, [&](KeyList& list) -> Status {
    if (db && shared.selection.TargetDb(*db) != list.db) return {};
    KeyList ours{list.db};
    for (std::string& key : list.keys) {
      KF_ASSIGN(const Owner owner, shared.ownership.OwnerOf(list.db, key));
      if (owner == Owner::kUs && shard.slots[Index(SlotOf(key))])
        ours.keys.push_back(std::move(key));
    }
    return Unlink(target, ours);
  }));
  return db ? Status() : shard.owned_keys.Reset();
}

bool CanWipeByPlace(const Shared& shared, std::optional<Db> db) {
  const bool merged = db && shared.selection.SourceDbs(shared.selection.Mapped(*db)).size() > 1;
  return shared.ownership.sole() && shared.sources.size() == 1 && !merged;
}

Status WipeByName(ShardState& shard, Servers& target, const Abilities& abilities,
                  std::optional<Db> db, std::optional<Offset> until) {
  return shard.ForEachOwnedKey(target.loop(), until, [&](KeyList& list) -> Status {
    KeyList ours{shard.shared.selection.Mapped(list.db)};
    if (list.db != db.value_or(list.db) || ours.db >= abilities.databases) return {};
    SlotSet moved_away;
    for (std::string& key : list.keys) {
      // The stream may have named a key that the source never had.
      KF_ASSIGN(const bool foreign, shard.shared.ownership.IsForeign(ours.db, key));
      if (foreign) continue;
      if (const size_t slot = Index(SlotOf(key)); !shard.slots[slot]) moved_away.set(slot);
      ours.keys.push_back(std::move(key));
    }
    // Another shard may have written those since. The second time is for a sweep that began
    // between.
    const std::string why = "keys were removed that may have moved to another shard";
    KF_TRY(shard.shared.unsettled.Add(moved_away, why));
    KF_TRY(Unlink(target, ours));
    return shard.shared.unsettled.Add(moved_away, why);
  });
}

}  // namespace

Status WipeOwnedKeys(ShardState& shard, Servers& target, const Abilities& abilities,
                     std::optional<Db> db, std::optional<Offset> until) {
  Status wiped = WipeByName(shard, target, abilities, db, until);
  const bool names_lost = wiped.Is(Code::kFailed) && !shard.record().lost_file.empty();
  return names_lost && CanWipeByPlace(shard.shared, db) ? WipeByPlace(shard, target, db) : wiped;
}

Status ScanShare(const Selection& selection, Servers& target, const KeyListVisitor& visit) {
  return ScanKeys(target, [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return key.starts_with(kOwnPrefix) || !selection.slots()[Index(SlotOf(key))];
    });
    return visit(list);
  });
}

Status FlushExistingKeys(Shared& shared, Servers& target) {
  KF_TRY(shared.rivals.CheckFlush(target));
  log::Info("deleting the keys of {}", target.name());
  if (shared.selection.shares_target()) {
    return ScanShare(shared.selection, target, [&](KeyList& list) { return Unlink(target, list); });
  }
  return target.CallEverywhere(std::array<std::string_view, 2>{"FLUSHALL", "ASYNC"});
}

}  // namespace keyferry::migrate

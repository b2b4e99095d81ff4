#include "migrate/apply/wipe.h"

#include "core/base/log.h"

namespace keyferry::migrate {
namespace {

// For a shard that has lost names, on a target that nobody else uses, or that never had them.
Status WipeByPlace(ShardState& shard, RedisClient& target, std::optional<Db> db) {
  const Journal& journal = shard.journal;
  KF_TRY(ScanKeys(target, [&](KeyList& list) -> Status {
    if (db && journal.selection.TargetDb(*db) != list.db) return {};
    KeyList ours{list.db};
    for (std::string& key : list.keys) {
      KF_ASSIGN(const Owner owner, journal.ownership.OwnerOf(list.db, key));
      if (owner == Owner::kUs && shard.slots[Index(SlotOf(key))])
        ours.keys.push_back(std::move(key));
    }
    return UnlinkKeys(target, ours);
  }));
  return db ? Status() : shard.owned_keys.Reset();
}

bool CanWipeByPlace(const Journal& journal, std::optional<Db> db) {
  const bool merged = db && journal.selection.SourceDbs(journal.selection.Mapped(*db)).size() > 1;
  return journal.ownership.sole() && journal.folder.Get(&FolderRecord::sources).size() == 1 &&
         !merged;
}

Status WipeByName(ShardState& shard, RedisClient& target, const Capabilities& capabilities,
                  std::optional<Db> db, std::optional<Offset> until) {
  return shard.ForEachOwnedKey(target.loop(), until, [&](KeyList& list) -> Status {
    KeyList ours{shard.journal.selection.Mapped(list.db)};
    if (list.db != db.value_or(list.db) || ours.db >= capabilities.databases) return {};
    SlotSet moved_away;
    for (std::string& key : list.keys) {
      // The stream may have named a key that the source never had.
      KF_ASSIGN(const bool foreign, shard.journal.ownership.IsForeign(ours.db, key));
      if (foreign) continue;
      if (const size_t slot = Index(SlotOf(key)); !shard.slots[slot]) moved_away.set(slot);
      ours.keys.push_back(std::move(key));
    }
    // Another shard may have written those since. The second time is for a sweep that began
    // between.
    const std::string why = "keys were removed that may have moved to another shard";
    KF_TRY(shard.journal.pending_sweep.Add(moved_away, why));
    KF_TRY(UnlinkKeys(target, ours));
    return shard.journal.pending_sweep.Add(moved_away, why);
  });
}

}  // namespace

Status WipeOwnedKeys(ShardState& shard, RedisClient& target, const Capabilities& capabilities,
                     std::optional<Db> db, std::optional<Offset> until) {
  if (shard.journal.ownership.inherited) return WipeByPlace(shard, target, db);
  Status wiped = WipeByName(shard, target, capabilities, db, until);
  const bool names_lost = wiped.Is(Code::kFailed) && !shard.record().lost_file.empty();
  return names_lost && CanWipeByPlace(shard.journal, db) ? WipeByPlace(shard, target, db) : wiped;
}

Status ScanShare(const Selection& selection, RedisClient& target, const KeyListVisitor& visit) {
  return ScanKeys(target, [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return key.starts_with(kOwnPrefix) || !selection.slots()[Index(SlotOf(key))];
    });
    return visit(list);
  });
}

Status FlushExistingKeys(const Selection& selection, const Rivals& rivals, RedisClient& target) {
  KF_TRY(rivals.CheckFlush(target));
  log::Info("deleting the keys of {}", target.name());
  if (!selection.shares_target()) return target.CallEverywhere({"FLUSHALL", "ASYNC"});
  return ScanShare(selection, target, [&](KeyList& list) { return UnlinkKeys(target, list); });
}

void FlushGate::SetReady(size_t shard, bool ready) {
  ready_.With([&](std::set<size_t>& shards) {
    ready ? void(shards.insert(shard)) : void(shards.erase(shard));
  });
}

Status FlushGate::FlushIfAllAreReady(ShardState& shard, RedisClient& target) {
  Journal& journal = shard.journal;
  const std::unique_lock flushing(flushing_, std::try_to_lock);
  const FolderRecord folder = journal.folder.record();
  if (!flushing || !folder.flush_pending) return {};
  const std::set<size_t> ready = ready_.Get();
  for (size_t i = 0; i < folder.shards.size(); ++i) {
    if (folder.shards[i].slots.any() && !ready.contains(i)) return {};
  }
  KF_TRY(rivals_.LookAtTarget(target, Rivals::Standing::kStarting));
  const bool whole = !journal.selection.shares_target();
  KF_TRY(journal.folder.Update([&](FolderRecord& record) { record.own_flushes += whole ? 1 : 0; }));
  KF_TRY(FlushExistingKeys(journal.selection, rivals_, target));
  KF_TRY(journal.ownership.NoteCounted(false));
  shard.deadlines.NoteLate();
  KF_TRY(journal.folder.Update([](FolderRecord& record) { record.flush_pending = false; }));
  shard.changes.Notify();
  return {};
}

}  // namespace keyferry::migrate

#include "migrate/apply/journal/ownership.h"

#include <algorithm>

#include "core/client/key_prefix.h"

namespace keyferry::migrate {

Result<Owner> Ownership::OwnerOf(Db db, std::string_view key, Cause cause) const {
  if (key.starts_with(kOwnPrefix) || !selection_.Includes(key)) return Owner::kOthers;
  if (inherited) return selection_.SourceDbs(db).empty() ? Owner::kOthers : Owner::kUs;
  KF_ASSIGN(const bool foreign, IsForeign(db, key));
  if (foreign) return Owner::kOthers;
  if (cause == Cause::kOperator && HasOnlyOursIn(db)) return Owner::kUs;
  const bool is_sole = sole();
  return folder_.Get([&](const FolderRecord& record) {
    if (!record.written_dbs.contains(db)) return Owner::kByName;
    // Without names, a key's place is the best proof that there is.
    const bool names_lost = std::ranges::any_of(
        record.shards, [](const ShardRecord& shard) { return !shard.lost_file.empty(); });
    return names_lost && is_sole ? Owner::kUs : Owner::kByName;
  });
}

bool Ownership::HasOnlyOursIn(Db db) const {
  return folder_.Get([&](const FolderRecord& record) {
    return record.written_dbs.contains(db) && !record.has_foreign_keys && !record.has_neighbours;
  });
}

bool Ownership::shared() const {
  return proxy_ || selection_.shares_target() || folder_.Get([](const FolderRecord& record) {
    return record.target_shared || record.has_neighbours;
  });
}

bool Ownership::OwnsDatabases() const {
  return counted_ && sole() &&
         folder_.Get([](const FolderRecord& record) { return record.shards.size() == 1; });
}

Status Ownership::UseDb(Db db) {
  if (folder_.Get([&](const FolderRecord& record) { return record.written_dbs.contains(db); })) {
    return {};
  }
  return folder_.Update([&](FolderRecord& record) { record.written_dbs.insert(db); });
}

Status Ownership::NoteCounted(bool has_others) {
  counted_ = !has_others;
  return folder_.Update([&](FolderRecord& record) { record.target_shared |= has_others; });
}

Status Ownership::NoteNeighbour() {
  return folder_.Update([](FolderRecord& record) { record.has_neighbours = true; });
}

}  // namespace keyferry::migrate

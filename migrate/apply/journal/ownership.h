// The one rule about what on the target is ours. Whatever deletes, flushes or releases asks it
// first; docs/ownership.md lists those places.
#pragma once

#include <atomic>
#include <memory>
#include <set>
#include <string_view>

#include "core/keys/selection.h"
#include "migrate/apply/journal/data_folder.h"
#include "migrate/apply/journal/foreign_keys.h"

namespace keyferry::migrate {

enum class Owner {
  kUs,
  kOthers,
  kByName,  // Ours only if a shard has recorded its name.
};

// Safe from any thread, once its two public fields are set. Databases are the target's.
class Ownership {
 public:
  // Who wants a key gone. `verify --repair` is the operator's word that a key which has strayed
  // among ours should go.
  enum class Cause { kMigration, kOperator };

  Ownership(DataFolder& folder, const Selection& selection, bool proxy)
      : folder_(folder), selection_(selection), proxy_(proxy) {}

  // Of a key that the target has, and the source may not.
  Result<Owner> OwnerOf(Db db, std::string_view key, Cause cause = Cause::kMigration) const;
  // Whether it was there before the migration, and has not been replaced by the source's.
  Result<bool> IsForeign(Db db, std::string_view key) const {
    return foreign_keys ? foreign_keys->Contains(db, key) : Result(false);
  }
  // For when the source's key of that name is written.
  Status TakeOver(Db db, std::string_view key) const {
    return foreign_keys ? foreign_keys->Erase(db, key) : Status();
  }

  // Whether we write to that database, and no key in it can have come from before or from another
  // migration. A stray key there is a difference.
  [[nodiscard]] bool HasOnlyOursIn(Db db) const;
  // Whether others are known to use the target, or it is meant to be shared.
  [[nodiscard]] bool shared() const;
  // Whether nobody else does, and the key counts would have shown it.
  [[nodiscard]] bool sole() const { return !shared() && !selection_.filters_keys(); }
  // Whether all in our databases is also from one shard, and this process has seen that it is. Only
  // then can a flush or a swap pass as it is.
  [[nodiscard]] bool OwnsDatabases() const;
  [[nodiscard]] std::set<Db> databases() const { return folder_.Get(&FolderRecord::written_dbs); }

  // Before the first write to a database.
  Status UseDb(Db db);
  // The target has been found to hold no key but ours, or some that are not.
  Status NoteCounted(bool has_others);
  Status NoteNeighbour();

  // After a switch, all that the target has of the selection is a copy, though we never wrote it.
  bool inherited = false;
  std::unique_ptr<ForeignKeys> foreign_keys;  // Null if the target began empty.

 private:
  DataFolder& folder_;
  const Selection& selection_;
  bool proxy_;
  std::atomic<bool> counted_ = false;
};

}  // namespace keyferry::migrate

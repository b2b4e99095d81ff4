// What a shard's replay keeps from one connection to the target to the next.
#pragma once

#include <memory>
#include <optional>
#include <set>

#include "migrate/expiry/deadlines.h"
#include "migrate/journal/doubts.h"
#include "migrate/journal/inventory.h"
#include "migrate/journal/owned_keys.h"
#include "migrate/replay/shared.h"
#include "proxy/base/guarded.h"
#include "proxy/link/feed.h"

namespace keyferry::migrate {

struct Progress {
  enum class Phase { kConnecting, kLoading, kFollowing, kFailed };

  Phase phase = Phase::kConnecting;
  Status obstacle;
  std::optional<StreamPoint> applied;
  uint64_t loaded_bytes = 0;
  uint64_t loaded_keys = 0;
  uint64_t commands_applied = 0;
  uint64_t commands_filtered = 0;
  uint64_t commands_refused = 0;
  uint64_t client_writes = 0;  // Commands that cannot be the source's own expiring of a key.
  uint64_t skipped = 0;
  uint64_t keys_repaired = 0;
  uint64_t keys_repaired_by_deleting = 0;
  uint64_t keys_in_doubt = 0;
  std::optional<SteadyTime> oldest_doubt;
  // Deadlines that were due by this time have been held, or their keys put in doubt.
  SteadyTime tended;
  SteadyTime late;  // Up to then, keys that expired on the target are accounted for.
};

// For the replay's thread, except where noted.
class ShardState {
 public:
  static Result<std::unique_ptr<ShardState>> Open(Shared& shared, size_t index, link::Feed& feed);

  // From any thread. The owned keys that are carried, each under every database that it may be in.
  Status ForEachOwnedKey(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);

  // From any thread. The link waits for space.
  [[nodiscard]] bool ShortOfSpace() const { return feed.status().obstacle.Is(Code::kNoSpace); }

  // Fails with the way out, or counts it if the operator has chosen to skip such things.
  Status Skip(const std::string& what);
  // Before a write to that database of the source.
  Status UseDb(Db db) { return db == last_db_ ? Status() : UseAnotherDb(db); }
  Status NoteLibrary(std::string_view name);
  // A name to build a large key under, recorded so that a crash leaves nothing behind.
  Result<std::string> ScratchName(Db db, std::string_view key, bool in_its_slot);
  // Has every key of the shard checked.
  Status Unsettle(const std::string& why);
  // The journal's writes, in the order that a crash needs. If the log of doubts turns out to be
  // damaged, all keys are checked instead.
  Status FlushJournal();
  Status Forgive(const Status& status);
  // Shown in status, and logged when it changes.
  void SetObstacle(const Status& obstacle);
  Status SetApplied(std::optional<StreamPoint> point);

  [[nodiscard]] ShardRecord record() const {
    return shared.folder.Get([&](const FolderRecord& folder) { return folder.shards[index]; });
  }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::string journal_dir() const {
    return shared.folder.ShardDir(index) + "/journal";
  }

  Shared& shared;
  const size_t index;
  link::Feed& feed;
  SlotSet slots;  // Those that the shard owns on the source.
  Deadlines deadlines;
  Doubts doubts;
  Inventory inventory;
  // From any thread. While a cutover wants them: the streams whose consumer groups may have moved
  // on.
  Guarded<std::optional<std::map<Db, std::set<std::string>>>> streams_read;
  OwnedKeys owned_keys;        // From any thread.
  Guarded<Progress> progress;  // From any thread.

 private:
  ShardState(Shared& common, size_t shard, link::Feed& source, Deadlines index_of_deadlines,
             Doubts open_doubts, Inventory listed, KeyLog names);

  Status CheckInventory();
  Status WriteInventory();
  Status UseAnotherDb(Db db);

  std::string name_;
  std::optional<Db> last_db_;
  StreamPoint applied_;
  std::optional<SteadyTime> late_since_;
};

}  // namespace keyferry::migrate

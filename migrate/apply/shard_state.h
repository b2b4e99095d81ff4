// What a shard's replay keeps from one connection to the target to the next.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <set>

#include "core/base/guarded.h"
#include "migrate/apply/expiry/deadline_index.h"
#include "migrate/apply/fork_pace.h"
#include "migrate/apply/journal/doubts.h"
#include "migrate/apply/journal/inventory.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/journal/owned_keys.h"
#include "migrate/apply/slot_crossings.h"
#include "proxy/aof/store.h"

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
  bool dozing = false;  // No deadline is near, so the cron may run late.
  std::vector<std::string> first_skipped;
  uint64_t keys_repaired = 0;
  uint64_t keys_repaired_by_deleting = 0;
  uint64_t keys_in_doubt = 0;
  std::optional<SteadyTime> oldest_doubt;
  std::string first_in_doubt;  // A few of the oldest, each with its reason.
  std::string repair_awaits;   // What the repair of the bulky ones is waiting for.
  bool has_bulky_doubts = false;
  // Whether they could all be repaired in a moment, if writes were paused.
  bool doubts_fit_a_pause = false;
  // Deadlines that were due by this time have been held, or their keys put in doubt.
  SteadyTime cron_ran;
  SteadyTime late;  // Up to then, keys that expired on the target are accounted for.

  // How many keys are in doubt, since when, and which come first.
  [[nodiscard]] std::string DescribeDoubts(size_t shard) const;
};

// For the replay's thread, except where noted.
class ShardState {
 public:
  static Result<std::unique_ptr<ShardState>> Open(Journal& journal, size_t index, aof::Store& store,
                                                  const config::Options& options,
                                                  const TargetClock& clock, net::Notifier& changes);

  // From any thread. The owned keys that are carried, each under every database that it may be in.
  Status ForEachOwnedKey(net::Loop& loop, std::optional<Offset> until, const KeyListVisitor& visit);

  // Fails with the way out, or counts it if the operator has chosen to skip such things.
  Status Skip(const std::string& what);
  // Before a write to that database of the source.
  Status UseDb(Db db) { return db == last_db_ ? Status() : UseAnotherDb(db); }
  Status NoteLibrary(std::string_view name);
  // A name to build a large key under, recorded so that a crash leaves nothing behind.
  Result<std::string> ScratchName(Db db, std::string_view key, bool in_its_slot);
  Status NoteScratchKey(Db db, const std::string& name);
  // Has every key of the shard checked.
  Status RequestSweep(const std::string& why);
  // The journal's writes, in the order that a crash needs. If the log of doubts turns out to be
  // damaged, all keys are checked instead.
  Status FlushJournal();
  Status RecoverJournal(const Status& status);
  // Brings the description of the doubts in `progress` up to date.
  void DescribeDoubts();
  [[nodiscard]] bool DoubtsFitAPause() const;
  // Shown in status, and logged when it changes.
  void SetObstacle(const Status& obstacle);
  Status SetApplied(std::optional<StreamPoint> point);

  [[nodiscard]] ShardRecord record() const {
    return journal.folder.Get([&](const FolderRecord& folder) { return folder.shards[index]; });
  }
  [[nodiscard]] bool in_cluster() const {
    return journal.folder.Get([&](const FolderRecord& folder) {
      return !folder.sources[folder.shards[index].source].nodes.empty();
    });
  }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::string journal_dir() const {
    return journal.folder.ShardDir(index) + "/journal";
  }

  Journal& journal;
  const size_t index;
  aof::Store& store;
  const bool skips_unsupported;
  net::Notifier& changes;  // Is told whenever `progress` has moved on.
  SlotSet slots;           // Those that the shard owns on the source.
  DeadlineIndex deadlines;
  Doubts doubts;
  SlotCrossings crossings;  // Only where the target is a cluster, and the source is not.
  ForkPace fork_pace;
  bool repairs_fail = false;
  std::atomic<bool> pause_is_near = false;  // From any thread.
  Inventory inventory;
  // From any thread. While a cutover wants them: the streams whose consumer groups may have moved
  // on.
  Guarded<std::optional<std::map<Db, std::set<std::string>>>> streams_read;
  OwnedKeys owned_keys;        // From any thread.
  Guarded<Progress> progress;  // From any thread.

 private:
  ShardState(Journal& whole, size_t shard, aof::Store& aof, bool skips, net::Notifier& notifier,
             DeadlineIndex index_of_deadlines, Doubts open_doubts, Inventory listed, KeyLog names);

  Status CheckInventory();
  Status WriteInventory();
  Status UseAnotherDb(Db db);

  std::string name_;
  std::optional<Db> last_db_;
  StreamPoint applied_;
  std::optional<SteadyTime> late_since_;
};

}  // namespace keyferry::migrate

// What a data folder remembers of its migration as a whole, in migration.json.
#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "core/base/units.h"
#include "core/io/file_system.h"
#include "core/resp/slot.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

struct SideRecord {
  std::string address;             // As the operator gave it.
  std::vector<std::string> nodes;  // A cluster's, for finding it when that address is gone.
  bool operator==(const SideRecord&) const = default;
};

struct ShardRecord {
  size_t source = 0;    // Among FolderRecord::sources.
  std::string node_id;  // Of its master, in a cluster.
  SlotSet slots;        // None once it has left the cluster.
  std::string history;  // The replication id and the server that the stream last came from.
  bool has_written = false;
  bool must_reload = false;  // Someone has flushed the target.
  // A large key is built under this name and then renamed.
  Db scratch_db = 0;
  std::string scratch_key;
  uint64_t owned_seal = 0;  // Of the log of owned keys, when it was last synced.
  std::string lost_file;    // A file that was lost, and with it names of keys that we wrote.
  std::set<std::string> libraries;  // The function libraries that the shard has loaded.
  std::string stopped_on;           // Tells the last stop on something that cannot be carried.
  bool operator==(const ShardRecord&) const = default;
};

// One of the target's masters, as last seen.
struct TargetRecord {
  SlotSet slots;
  int64_t evictions = 0;
  int64_t imports = 0;  // Keys that MIGRATE has brought.
  int64_t flushes = 0;  // Less our own.
  // Counts of the server's, or -1 where they are not known yet.
  int64_t flushalls = -1;
  int64_t expiries = -1;
  bool operator==(const TargetRecord&) const = default;
};

enum class Stage {
  kNew,  // The target has not been checked.
  kRunning,
  kReleasing,  // A cutover may have released deadlines.
  kCutOver,    // The target is the application's, but may still hold our bookkeeping.
  kDone,
};

struct FolderRecord {
  std::string id;
  std::string job;  // The same in any folder that copies these keys from these sources.
  Stage stage = Stage::kNew;
  std::vector<SideRecord> sources;
  SideRecord target;  // No address for a proxy.
  std::string key_filters;
  std::map<Db, int64_t> db_routes;
  Db target_databases = 0;
  bool hold = false;
  bool has_foreign_keys = false;  // When the migration began.
  bool target_shared = false;     // Keys that are not ours have been seen there.
  std::vector<ShardRecord> shards;
  std::map<std::string, TargetRecord> target_masters;  // By the identity of the process.
  int64_t own_flushes = 0;
  uint64_t evictions = 0;
  bool evictions_mended = true;
  std::set<Db> swapped_dbs;  // A key written to one of these may now be in any other.
  SlotSet unsettled;
  // The journal is not synced, so under another boot its last writes may have been lost.
  std::string boot_id;
  std::string claim;           // As last announced to the servers.
  bool flush_pending = false;  // --existing flush waits for the snapshots.
  int foreign_keys_format = 0;
  std::set<Db> written_dbs;          // The target's.
  bool has_neighbours = false;       // Another migration has written to the target beside us.
  std::set<std::string> known_ids;   // Of the migrations whose checkpoints we have seen there.
  bool has_consumer_groups = false;  // The stream has had reads by a consumer group.
  // What is known to be wrong on the target, until it is repaired or disproved.
  uint64_t differences = 0;
  std::string shortfall;
  std::optional<LastVerify> last_verify;
  [[nodiscard]] bool HasTouchedTarget() const { return stage != Stage::kNew && !flush_pending; }
  bool operator==(const FolderRecord&) const = default;
};

// Safe from any thread.
class DataFolder {
 public:
  DataFolder(io::FileSystem& files, std::string dir) : files_(files), dir_(std::move(dir)) {}

  // A folder with no record is new. One of a newer format is refused. The record is kept twice, so
  // that a copy which is missing, altered or out of date gives way to the other.
  Status Load();
  // Writes both copies again, if Load found that they disagree. Gives the path of the one that was
  // wrong, or else nothing.
  Result<std::string> Mend();
  [[nodiscard]] FolderRecord record() const;
  // A part of the record, without copying the rest.
  template <typename Pick>
  auto Get(Pick pick) const {
    const std::lock_guard lock(mutex_);
    return std::invoke(pick, record_);
  }
  // Durable when it returns, and without effect if it fails.
  Status Update(const std::function<void(FolderRecord&)>& change);

  io::FileSystem& files() { return files_; }
  [[nodiscard]] const std::string& dir() const { return dir_; }
  [[nodiscard]] std::string ForeignKeysPath() const { return dir_ + "/foreign-keys"; }
  [[nodiscard]] std::string ShardDir(size_t shard) const;
  // Tells a shard's bookkeeping and connections from any other's.
  [[nodiscard]] std::string ShardName(size_t shard) const;

 private:
  Status Save(const FolderRecord& record);

  io::FileSystem& files_;
  std::string dir_;
  std::mutex writing_;  // Held across the syncs, so that readers never wait for the disk.
  uint64_t revision_ = 0;
  std::string wrong_copy_;
  mutable std::mutex mutex_;
  FolderRecord record_;
};

}  // namespace keyferry::migrate

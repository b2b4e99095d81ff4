// What the store's threads share: which files there are, and how far each can be read.
#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "core/net/loop.h"
#include "proxy/aof/checksums.h"
#include "proxy/aof/layout.h"
#include "proxy/aof/ledger.h"
#include "proxy/aof/retired.h"
#include "proxy/aof/view.h"

namespace keyferry::aof {

class Writer;

// A new epoch's base, from its first byte until the ledger on disk has it as whole.
struct Arrival {
  Incoming incoming;
  uint64_t written = 0;
  uint64_t synced = 0;
  // The ledger on disk names it. Until then no reader gets a byte that a crash could orphan.
  bool announced = false;
};

struct Catalog {
  Catalog(io::FileSystem& file_system, StoreOptions store_options);

  io::FileSystem& files;
  const StoreOptions options;
  const Layout layout;
  RetiredFolder retired;
  Writer* writer = nullptr;  // Set before anything reads, so that a reader can end the epoch.
  net::Notifier changes;
  net::Notifier confirmations;
  net::Notifier chores;  // Wakes the syncer.
  // Lets a cursor see the end of its epoch without the lock.
  std::atomic<Epoch> open_epoch = Epoch::kNone;

  // Guards the rest, and is never held across a file call. The functions below need it held.
  mutable std::mutex mutex;
  Ledger ledger;  // Runs ahead of the one on disk.
  // Rises with each change that must reach the ledger on disk at once.
  uint64_t revision = 1;
  uint64_t saved_revision = 0;
  std::optional<Arrival> arrival;
  // Of the newest base. Null for one from before this run, until it is read.
  std::shared_ptr<BlockChecksums> base_sums;
  std::deque<Mark> recent;  // Close together, so that a cursor near the tail starts quickly.
  Mark synced;
  // A ledger's applied offset may be ahead of a target that has lost writes since.
  bool applied_is_fresh = false;
  std::optional<Offset> pinned;  // A rewrite will join here.

  std::vector<std::shared_ptr<io::File>> unsynced;
  bool folder_unsynced = false;
  bool sync_wanted = false;
  std::vector<std::string> leaving;  // To be retired once the ledger no longer names them.
  // Files of a history that the ledger does not know. They stay until another base is whole.
  std::vector<std::string> orphans;
  std::vector<std::string> receipts;  // Paths to remove once the ledger has been written.
  uint64_t files_left = 0;
  std::condition_variable round_ended;

  uint64_t measured_bytes = 0;
  uint64_t retired_bytes = 0;  // Part of measured_bytes.
  uint64_t bytes_since_measured = 0;
  uint64_t rewrite_bytes = 0;  // How much of its room a rewrite has taken.
  bool starved = false;        // The link's last write found no room.
  Status disk_full;            // Holds writes back until the syncer has made room.
  Status trouble;              // The syncer's.
  Status failure;              // What the files hold is no longer known.

  // The history that the link may continue, or null.
  [[nodiscard]] History* Live();
  // The one that readers may follow, or null.
  [[nodiscard]] const History* Readable() const;
  [[nodiscard]] const Mark& Visible(const History& history) const;
  [[nodiscard]] Offset Durable(const History& history) const;
  [[nodiscard]] std::optional<Offset> Confirmed(const History& history) const;
  [[nodiscard]] View Snapshot() const;
  [[nodiscard]] uint64_t DiskBytes() const { return measured_bytes + bytes_since_measured; }

  void NoteWritten(const std::shared_ptr<io::File>& file, size_t bytes);
  // Lists a file as leaving, and remembers what it must hold when the replay comes to it.
  void Release(std::string name, const FileChecksum& contents);
  void Release(const History& history);
  void ReleaseOrphans();
  // Has the syncer write the ledger now.
  void Revise();
};

// The policy on disk space: what may be written, and what may go. All need the catalog's lock.

// Left free under the limit for the ledger's and manifest's next versions, and file headers.
inline constexpr uint64_t kBookkeepingBytes = 32 << 10;

enum class Use { kBase, kStream };

// kNoSpace unless `bytes` more may be written.
Status CheckRoom(const Catalog& catalog, Use use, size_t bytes);
// What the link must leave free on the disk. Files are dropped only once they are applied and their
// keys noted, and both take space: an AOF that had filled the disk could never shrink.
uint64_t Headroom(const Catalog& catalog);
// The size at which an incremental file is closed.
uint64_t RotateBytes(const config::AofOptions& options);

// Whether only closing the last file, which is all applied, can free any space.
bool WantsRotation(const Catalog& catalog);
bool WantsRewrite(const Catalog& catalog);
// Takes out of the ledger the files that can go, and lists them as leaving.
void Reclaim(Catalog& catalog);

}  // namespace keyferry::aof

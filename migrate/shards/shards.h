// The pipelines of a sidecar, one for each source shard. A shard keeps its number for good.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "migrate/replay/replayer.h"
#include "proxy/base/guarded.h"
#include "proxy/link/feed.h"

namespace keyferry::migrate {

// Where a cluster's shard is now.
struct Placement {
  config::Address master;
  config::Address read_from;
};

struct Shard {
  size_t index = 0;
  size_t source = 0;
  std::atomic<bool> retired = false;  // It has left the cluster.
  Guarded<std::optional<Placement>> placement;
  std::unique_ptr<link::Feed> feed;
  std::unique_ptr<Replayer> replayer;  // Null for a proxy.

  // What has ended the link or the replay for good.
  Status Failure() const;
};

// Safe from any thread. A Shard lives as long as this does.
class Shards {
 public:
  explicit Shards(Shared& shared) : shared_(shared) {}
  ~Shards() { StopReplay(); }

  // Opens those that the folder records and that are not open yet.
  Status OpenNew();
  // Each starts that half of those that are open. After both, any that is opened starts too.
  void StartLinks();
  void StartReplay();
  void Retire(Shard& shard);
  void StopReplay();

  [[nodiscard]] std::vector<Shard*> all() const;
  [[nodiscard]] std::vector<Shard*> active() const;
  void Signal(Mailbox::Signal signal) const;
  // The keys of `list` by the shard of that source which owns them.
  Result<std::vector<std::pair<Shard*, KeyList>>> ByOwner(size_t source, KeyList list) const;

 private:
  Result<std::unique_ptr<Shard>> Open(size_t index, const FolderRecord& record);
  Result<std::shared_ptr<void>> TakeSnapshotTurn(net::Loop& loop);

  Shared& shared_;
  std::atomic<int> snapshots_ = 0;
  net::Notifier snapshot_ended_;
  mutable std::mutex mutex_;
  std::vector<std::unique_ptr<Shard>> shards_;
  bool started_ = false;
};

}  // namespace keyferry::migrate

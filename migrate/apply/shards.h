// The pipelines of a sidecar, one for each source shard. A shard keeps its number for good.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "core/base/guarded.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/request_queue.h"
#include "migrate/apply/shard_state.h"
#include "migrate/apply/snapshot_turns.h"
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
  std::atomic<bool> retired = false;   // It has left the cluster.
  std::atomic<int> awaiting_turn = 0;  // For a snapshot.
  Guarded<std::optional<Placement>> placement;
  std::unique_ptr<link::Feed> feed;
  std::unique_ptr<ShardState> state;  // Null for a proxy, which has no replay.
  RequestQueue requests;
  std::unique_ptr<net::Worker> replay;

  [[nodiscard]] Progress progress() const { return state->progress.Get(); }
  [[nodiscard]] bool ShortOfSpace() const { return feed->status().obstacle.Is(Code::kNoSpace); }
  // What has ended the link or the replay for good.
  Status Failure() const;
};

// Safe from any thread. A Shard lives as long as this does.
class Shards {
 public:
  // Runs on a thread of its own for each shard, until that thread's loop is stopped.
  using Replay = std::function<void(net::Loop&, Shard&)>;

  Shards(const config::Options& options, Journal& journal, const Endpoints& endpoints,
         const TargetClock& target_clock, SnapshotTurns& turns, Replay replay)
      : options_(options),
        journal_(journal),
        endpoints_(endpoints),
        target_clock_(target_clock),
        turns_(turns),
        replay_(std::move(replay)) {}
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
  // Whether the links are scans, and not replicas.
  [[nodiscard]] bool scans() const { return options_.link.mode == config::Mode::kScan; }
  void Signal(RequestQueue::Signal signal) const;
  // Is told of any shard's progress, and of what the watches find.
  net::Notifier& changes() const { return changes_; }
  // The keys of `list` by the shard of that source which owns them.
  Result<std::vector<std::pair<Shard*, KeyList>>> ByOwner(size_t source, KeyList list) const;

 private:
  Result<std::unique_ptr<Shard>> Open(size_t index, const FolderRecord& record);
  void StartReplayOf(Shard& shard);

  const config::Options& options_;
  Journal& journal_;
  const Endpoints& endpoints_;
  const TargetClock& target_clock_;
  SnapshotTurns& turns_;
  Replay replay_;
  mutable net::Notifier changes_;
  mutable std::mutex mutex_;
  std::vector<std::unique_ptr<Shard>> shards_;
  bool started_ = false;
};

}  // namespace keyferry::migrate

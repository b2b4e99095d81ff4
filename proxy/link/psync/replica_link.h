// The replication link: connects, syncs, follows, and does so again whenever that ends.
#pragma once

#include <memory>

#include "core/net/restartable_task.h"
#include "core/net/retry.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/replica_connection.h"
#include "proxy/link/psync/source_sampler.h"
#include "proxy/link/source/link_status.h"
#include "proxy/link/source/reconnects.h"
#include "proxy/link/source/source_reset.h"

namespace keyferry::link {

class ReplicaLink {
 public:
  ReplicaLink(const FeedParts& feed, SourceSampler& watch);

  // From any thread: cuts the link, and starts over from locating the source.
  void Restart() { task_.Restart(); }

 private:
  void Run(net::Loop& loop);
  // One connection, from locating the source to its end. Returns why it ended.
  Status Attempt(net::Loop& loop);
  Result<std::unique_ptr<net::Stream>> Connect(net::Loop& loop);
  // Waits for a `turn` to take a snapshot, if it has none and sees that one is coming.
  Result<SyncAnswer> Ask(ReplicaConnection& connection, const std::optional<aof::Tip>& tip,
                         std::shared_ptr<void>& turn);
  Status Continue(ReplicaConnection& connection, const aof::Tip& tip, const SyncAnswer& answer);
  void ShowSnapshot();
  Status TakeSnapshot(ReplicaConnection& connection, const SyncAnswer& answer,
                      SnapshotDecoder& decoder);
  // As ReplicaConnection::Receive, but `sink` gets nothing of a snapshot that shows a reset.
  Status ReceiveStaged(ReplicaConnection& connection, const SyncAnswer& answer,
                       SnapshotDecoder& decoder,
                       const std::function<Status(std::string_view)>& sink);
  Result<Epoch> BeginEpoch(const SyncAnswer& answer, const SnapshotDecoder& decoder);
  // Repeats `write` for as long as it finds no space.
  Status Persist(ReplicaConnection& connection, const std::function<Status()>& write);
  // Shows why an attempt ended. Returns the pause before the next, or nothing to give up.
  std::optional<Millis> Conclude(Status why, SteadyTime started);
  void ForgetCutFullSyncs();

  const FeedParts& feed_;
  SourceSampler& sampler_;
  Reconnects reconnects_;
  ResetGuard guard_;
  bool judged_ = false;  // Whether this attempt has ruled out a reset.
  // Of this attempt: whether it took a full sync, and when the snapshot was whole.
  bool full_sync_ = false;
  std::optional<SteadyTime> synced_at_;
  int full_syncs_cut_ = 0;
  net::Backoff backoff_;
  net::Backoff full_sync_backoff_;
  net::RestartableTask task_;
};

}  // namespace keyferry::link

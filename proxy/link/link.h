// The replication link: connects, syncs, follows, and does so again whenever that ends.
#pragma once

#include <memory>

#include "proxy/base/backoff.h"
#include "proxy/link/connection.h"
#include "proxy/link/shared/attempts.h"
#include "proxy/link/shared/board.h"
#include "proxy/link/shared/routine.h"
#include "proxy/link/shared/source_reset.h"
#include "proxy/link/watch.h"

namespace keyferry::link {

class Link {
 public:
  Link(const Shared& shared, Watch& watch);

  // From any thread: cuts the link, and starts over from locating the source.
  void Restart() { routine_.Restart(); }

 private:
  void Run(net::Loop& loop);
  // One connection, from locating the source to its end. Returns why it ended.
  Status Attempt(net::Loop& loop);
  Result<std::unique_ptr<net::Stream>> Connect(net::Loop& loop);
  Result<SyncAnswer> Ask(Connection& connection, const std::optional<aof::Tip>& tip);
  Status Continue(Connection& connection, const aof::Tip& tip, const SyncAnswer& answer);
  void ShowSnapshot();
  Status TakeSnapshot(Connection& connection, const SyncAnswer& answer, SnapshotDecoder& decoder);
  // As Connection::Receive, but `sink` gets nothing of a snapshot that shows a reset.
  Status ReceiveStaged(Connection& connection, const SyncAnswer& answer, SnapshotDecoder& decoder,
                       const std::function<Status(std::string_view)>& sink);
  Result<Epoch> BeginEpoch(const SyncAnswer& answer, const SnapshotDecoder& decoder);
  // Repeats `write` for as long as it finds no space.
  Status Persist(Connection& connection, const std::function<Status()>& write);
  // Shows why an attempt ended. Returns the pause before the next, or nothing to give up.
  std::optional<Millis> Conclude(Status why, SteadyTime started);
  void ForgetCutFullSyncs();

  const Shared& shared_;
  Watch& watch_;
  Attempts attempts_;
  ResetGuard guard_;
  bool judged_ = false;  // Whether this attempt has ruled out a reset.
  // Of this attempt: whether it took a full sync, and when the snapshot was whole.
  bool full_sync_ = false;
  std::optional<SteadyTime> synced_at_;
  int full_syncs_cut_ = 0;
  Backoff backoff_;
  Backoff full_sync_backoff_;
  Routine routine_;
};

}  // namespace keyferry::link

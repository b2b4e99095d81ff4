// A second link to the source, for one snapshot and no stream.
#pragma once

#include <functional>
#include <memory>

#include "core/base/input_buffer.h"
#include "proxy/link/psync/replica_connection.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

// As a source of bytes it gives the RDB, and cannot go back. Belongs to its loop's thread.
class SnapshotLink final : public io::ByteSource {
 public:
  // Whether the snapshots of this feed's source can be placed in its stream.
  static bool Possible(const FeedParts& feed);
  // Asks for none yet. kTimeout if other shards' snapshots leave it no turn within `patience`.
  static Result<std::unique_ptr<SnapshotLink>> Connect(net::Loop& loop, const FeedParts& feed,
                                                       Millis patience);

  // `work` is done whenever the source has sent nothing for `period`.
  void WhileWaiting(Millis period, std::function<Status()> work) {
    connection_.WhileWaiting(period, std::move(work));
  }
  // Has the source fork, and gives its history and offset at that moment. Over PSYNC that is known
  // at once, and over SYNC only with the first bytes of the RDB.
  Result<ReplicationPosition> Fork();

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override;

 private:
  SnapshotLink(std::shared_ptr<void> turn, ReplicaConnection connection, SyncRequest request)
      : turn_(std::move(turn)),
        connection_(std::move(connection)),
        handshake_(std::move(request)) {}

  Status ReceivePiece();

  std::shared_ptr<void> turn_;
  ReplicaConnection connection_;
  Handshake handshake_;
  SnapshotDecoder decoder_;
  InputBuffer unread_;
  uint64_t position_ = 0;  // Of its first byte.
};

}  // namespace keyferry::link

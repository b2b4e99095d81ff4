#include "proxy/link/psync/snapshot_link.h"

#include "core/client/node.h"
#include "proxy/aof/writer.h"
#include "proxy/link/source/reconnects.h"

namespace keyferry::link {

bool SnapshotLink::Possible(const FeedParts& feed) {
  const auto tip = feed.store.writer().tip();
  return !tip || !tip->source.id.empty();
}

Result<std::unique_ptr<SnapshotLink>> SnapshotLink::Connect(net::Loop& loop, const FeedParts& feed,
                                                            Millis patience) {
  const FeedOptions& options = feed.options;
  KF_ASSIGN(std::shared_ptr<void> turn, AwaitTurn(options, loop, patience));
  const LinkStatus::Facts facts = feed.link_status.Read();
  if (facts.phase != FeedStatus::Phase::kStreaming || !facts.address)
    return Error(Code::kRetry, "the link to the source is not streaming");
  KF_ASSIGN(auto stream, ConnectAndLogIn(loop, *facts.address, kDefaultTimeout));
  // With the link's own port, so that Sentinel does not record a second replica.
  return std::unique_ptr<SnapshotLink>(new SnapshotLink(
      std::move(turn), {std::move(stream), *facts.address, options.link.timeout, [] {}},
      {.psync_command = options.link.PsyncCommandOf(*facts.address),
       .listening_port = options.listening_port,
       .snapshot_only = true,
       .choose_format = facts.has_two_formats}));
}

Result<ReplicationPosition> SnapshotLink::Fork() {
  KF_TRY(connection_.Shake(handshake_));
  const SyncAnswer& answer = handshake_.answer();
  if (answer.kind == SyncAnswer::Kind::kFullResync)
    return ReplicationPosition{{answer.id}, answer.offset};
  KF_TRY(ReceivePiece());
  if (!decoder_.head().offset) return Error(Code::kRetry, "the snapshot does not tell its offset");
  return ReplicationPosition{{decoder_.head().id}, decoder_.head().offset};
}

Status SnapshotLink::ReceivePiece() {
  return connection_.ReceivePiece(decoder_, [this](std::string_view piece) -> Status {
    const std::span<char> room = unread_.Reserve(piece.size());
    if (room.empty()) return Error(Code::kFailed, "no memory for the snapshot");
    unread_.Commit(piece.copy(room.data(), room.size()));
    return {};
  });
}

Result<size_t> SnapshotLink::ReadAt(uint64_t position, std::span<char> buffer) {
  if (position < position_) return Error(Code::kFailed, "a snapshot cannot be read twice");
  while (position >= position_ + unread_.size()) {
    if (decoder_.done()) return size_t{0};
    KF_TRY(ReceivePiece());
  }
  const size_t count = unread_.view().copy(buffer.data(), buffer.size(), position - position_);
  // A single byte may be a look ahead, to see whether a length is true.
  if (buffer.size() > 1) {
    unread_.Consume(position + count - position_);
    position_ = position + count;
  }
  return count;
}

}  // namespace keyferry::link

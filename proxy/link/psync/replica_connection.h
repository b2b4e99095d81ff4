// A connection on which we are a replica, up to the end of the snapshot.
#pragma once

#include <functional>
#include <memory>

#include "core/net/stream.h"
#include "proxy/link/psync/handshake.h"
#include "proxy/link/psync/snapshot_decoder.h"

namespace keyferry::link {

class ReplicaConnection {
 public:
  // `timeout` bounds the source's silence. `heard` is called whenever it has sent something.
  ReplicaConnection(std::unique_ptr<net::Stream> stream, const config::Address& source,
                    Millis timeout, std::function<void()> heard)
      : stream_(std::move(stream)),
        usage_(source.usage),
        timeout_(timeout),
        heard_(std::move(heard)) {}

  // `queued` is called while the source keeps us waiting for a snapshot. `vet` is given the
  // source's INFO, and an error of its own ends the handshake before the source has forked.
  Status Shake(
      Handshake& handshake, const std::function<void()>& queued = [] {},
      const std::function<Status(std::string_view)>& vet = {});
  // Gives `sink` the RDB in pieces, which are valid until the loop next runs.
  Status Receive(SnapshotDecoder& decoder, const std::function<Status(std::string_view)>& sink);
  // The same for one piece, unless the snapshot has ended.
  Status ReceivePiece(SnapshotDecoder& decoder,
                      const std::function<Status(std::string_view)>& sink);
  // From now on, `work` is done whenever the source has sent nothing for `period`.
  void WhileWaiting(Millis period, std::function<Status()> work);
  // Waits, without letting the source time us out.
  Status Pause(Millis duration);

  net::Stream& stream() { return *stream_; }

 private:
  Status AwaitInput(Millis timeout);
  void KeepAlive();

  std::unique_ptr<net::Stream> stream_;
  std::shared_ptr<config::Usage> usage_;
  Millis timeout_;
  std::function<void()> heard_;
  SteadyTime kept_alive_ = SteadyNow();
  bool keeps_alive_ = false;
  size_t since_waiting_ = 0;  // Bytes of the snapshot.
  Millis work_period_ = net::kForever;
  std::function<Status()> work_;
};

}  // namespace keyferry::link

// Feeding a replica from its SYNC or PSYNC on: choosing what it gets, sending that at its pace, and
// hearing its ACKs. A slow replica costs a few buffers, and holds up nobody.
#pragma once

#include <functional>
#include <initializer_list>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "core/net/stream.h"
#include "core/resp/command.h"
#include "proxy/serve_replicas/served_shard.h"

namespace keyferry::serve {

// Bounds a command from any client.
inline constexpr size_t kMaxRequestBytes = 64 << 10;

inline constexpr Millis kKeepAlivePeriod = std::chrono::seconds(1);

// The shard lists the replica for as long as this lives.
class Downstream {
 public:
  Downstream(ServedShard& shard, net::Stream& stream, const config::HostPort& address)
      : shard_(shard),
        stream_(stream),
        entry_(shard.roster, address),
        replica_{.address = address, .heard = SteadyNow()} {}

  net::Stream& stream() { return stream_; }
  // As INFO shows it. The replica's silence counts from here.
  void SetState(std::string_view state);
  // Whether the replica has said nothing for too long.
  [[nodiscard]] bool silent() const;

  // Before the answer, newlines keep a replica from timing out. Running out of time is no error.
  Status KeepWaiting(const std::function<bool()>& done, Millis limit);
  // Waits while much is unsent.
  Status Send(std::string_view bytes);
  void SendCommand(std::initializer_list<std::string_view> args);
  // Waits until at most `at_most` bytes are unsent.
  Status Flush(size_t at_most);
  // Takes what the replica has sent. None of it gets a reply, which would land in its stream.
  Status Hear();

 private:
  ServedShard& shard_;
  net::Stream& stream_;
  Roster::Entry entry_;
  Replica replica_;
  resp::CommandScanner scanner_;
  size_t unpolled_bytes_ = 0;
};

struct ReplicaRequest {
  config::HostPort address;  // As announced.
  bool psync = false;
  bool psync2 = false;  // It can be told of a new id.
  bool snapshot_only = false;
  std::string id;             // Of the history that it has,
  std::optional<Offset> had;  // and how much of it.
};

struct Offer {
  aof::Store& store;
  aof::ServedView view;                  // As at the answer.
  std::unique_ptr<io::ByteSource> base;  // Null for a partial resync.
  std::unique_ptr<aof::ServedCursor> cursor;
};

// May keep the replica waiting. An error's message is the reply, code and all.
Result<Offer> MakeOffer(ServedShard& shard, Downstream& replica, const ReplicaRequest& request);

// Returns true if the request was refused with an error reply, and the connection may go on.
bool Replicate(ServedShard& shard, net::Stream& stream, const ReplicaRequest& request);

}  // namespace keyferry::serve

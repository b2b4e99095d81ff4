// The link once the stream flows: drains it into the AOF, and acknowledges.
#pragma once

#include <optional>

#include "core/net/stream.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/stream_rewriter.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

class StreamReceiver {
 public:
  struct Manner {
    bool takes_acks = true;
    // After a snapshot that ended with a mark, the source holds the stream back until an ACK comes
    // that is later than its own noticing the end.
    bool held_back = false;
  };

  StreamReceiver(const FeedParts& feed, net::Stream& stream, const aof::Tip& from, Manner manner);
  // Until the link ends; returns why.
  Status Run();

 private:
  // Writes every whole command of the input.
  Status Drain();
  Status AwaitSpace(const Status& full);
  Status AwaitInput();
  Status CheckSilence() const;
  void OnAckRequest(Offset end);
  void AcknowledgeIfDue();
  [[nodiscard]] std::optional<Offset> Confirmed() const;

  const FeedParts& feed_;
  net::Stream& stream_;
  const Epoch epoch_;
  const Manner manner_;
  StreamRewriter rewriter_;
  StreamPlace state_;
  bool starved_ = false;

  SteadyTime next_ack_ = SteadyNow();
  SteadyTime hurry_until_;
  std::optional<Offset> acknowledged_;
  // While a GETACK is not yet satisfied, each advance is acknowledged at once.
  Offset requested_;
  std::optional<net::Notifier::Subscription> awaiting_;
};

}  // namespace keyferry::link

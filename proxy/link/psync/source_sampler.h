// A second connection to the source, which samples its offset and clock for the source position.
#pragma once

#include <atomic>
#include <optional>

#include "core/client/node.h"
#include "core/net/restartable_task.h"
#include "proxy/link/psync/offset_aligner.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

class SourceSampler {
 public:
  explicit SourceSampler(const FeedParts& feed);

  // From the link's thread: connects anew to the link status's address, and waits a moment for the
  // first sample, so that there is one from before anything that the link then asks for.
  Status Follow(net::Loop& loop);

 private:
  // What this source lets us ask.
  struct Session {
    Node& client;
    bool has_info = true;
    bool has_time = true;
    std::string run_id;
    bool converts = false;  // It streams relative expiries, which need close samples.
    std::optional<Offset> offset;
    SteadyTime moved;  // When `offset` last changed.
    bool stuck_in_failover = false;
    StreamPoint counted;  // The AOF's end when the keys were last counted.
    SteadyTime counted_at;
  };

  void Run(net::Loop& loop);
  Status Attend(net::Loop& loop, const config::Address& address);
  Status Introduce(Session& session);
  Status Sample(Session& session);
  Status TakePosition(Session& session, const Reply& reply);
  Status CountKeys(Session& session);
  void TakeTime(Session& session, const Reply& reply, SteadyTime asked);
  void WarnOfFailoverToUs(Session& session, const resp::Info& info) const;
  void NoteBusy(const Reply& reply);
  void Report(const Status& outcome);

  const FeedParts& feed_;
  std::atomic<uint64_t> requests_ = 0;
  std::atomic<uint64_t> served_ = 0;
  net::Notifier served_changes_;
  uint64_t serving_ = 0;
  bool warned_of_info_ = false;
  bool warned_of_time_ = false;
  std::optional<OffsetAligner> aligner_;
  net::RestartableTask task_;
};

}  // namespace keyferry::link

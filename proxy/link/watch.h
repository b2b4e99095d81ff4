// A second connection to the source, which samples its offset and clock for the gauge.
#pragma once

#include <atomic>
#include <optional>

#include "proxy/link/aligner.h"
#include "proxy/link/shared/board.h"
#include "proxy/link/shared/routine.h"
#include "proxy/net/client.h"

namespace keyferry::link {

class Watch {
 public:
  explicit Watch(const Shared& shared);

  // From the link's thread: connects anew to the board's address, and waits a moment for the
  // first sample, so that there is one from before anything that the link then asks for.
  Status Follow(net::Loop& loop);

 private:
  // What this source lets us ask.
  struct Session {
    net::Client& client;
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
  Status TakePosition(Session& session, const net::Reply& reply);
  Status CountKeys(Session& session);
  void TakeTime(Session& session, const net::Reply& reply, SteadyTime asked);
  void WarnOfFailoverToUs(Session& session, const resp::Info& info) const;
  void Report(const Status& outcome);

  const Shared& shared_;
  std::atomic<uint64_t> requests_ = 0;
  std::atomic<uint64_t> served_ = 0;
  net::Notifier served_changes_;
  uint64_t serving_ = 0;
  bool warned_of_info_ = false;
  bool warned_of_time_ = false;
  std::optional<Aligner> aligner_;
  Routine routine_;
};

}  // namespace keyferry::link

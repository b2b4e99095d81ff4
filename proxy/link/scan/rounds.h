// How far the AOF has come, as told by the copier's rounds. Safe from any thread.
#pragma once

#include <deque>
#include <mutex>
#include <optional>

#include "core/net/loop.h"

namespace keyferry::scan {

// After a round, the AOF holds every change that the source had made when the round began.
class Rounds {
 public:
  // What others wait for.
  struct Requests {
    uint64_t last_ticket = 0;
    bool any = false;
    bool thorough = false;              // Changes that send no notification count too.
    std::optional<uint64_t> recording;  // To be ended; see Changes.
  };

  // Each waits for a round that begins after the call. kRetry if none ends in time.
  Result<StreamPoint> AwaitEnd(net::Loop& loop, Millis timeout);
  // Gives the point after which the recorded keys were written again.
  Result<StreamPoint> AwaitRecorded(net::Loop& loop, uint64_t recording, Millis timeout);

  // The end of the last round; nothing between epochs.
  [[nodiscard]] std::optional<StreamPoint> end() const;
  // For how long the source may have had a change that is not in the AOF up to `offset`.
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const;

  // The rest is for the copier.
  net::Notifier& requests_made() { return requests_made_; }
  [[nodiscard]] bool requested() const;
  Requests TakeRequests();
  // `cut` answers Requests::recording; nothing if that had been lost.
  void Finish(const Requests& served, SteadyTime began, StreamPoint end,
              std::optional<StreamPoint> cut);
  // The epoch is over.
  void Clear();

 private:
  struct Round {
    Offset end;
    SteadyTime began;
  };

  Status Await(net::Loop& loop, std::optional<uint64_t> recording, Millis timeout);

  net::Notifier requests_made_;
  net::Notifier finishes_;
  mutable std::mutex mutex_;
  Requests requests_;
  uint64_t served_ticket_ = 0;
  std::optional<std::pair<uint64_t, StreamPoint>> cut_;
  Epoch epoch_ = Epoch::kNone;
  std::deque<Round> rounds_;  // The older they are, the fewer remain.
};

}  // namespace keyferry::scan

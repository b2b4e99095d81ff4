// The writer's half of one shard's pipeline, on a thread of its own: a session with the target,
// made again whenever it breaks.
#pragma once

#include <memory>

#include "migrate/replay/mailbox.h"
#include "migrate/replay/shard_state.h"

namespace keyferry::migrate {

// Safe from any thread, but for Start and Stop.
class Replayer {
 public:
  explicit Replayer(std::unique_ptr<ShardState> shard) : shard_(std::move(shard)) {}

  void Start();
  // Asks the thread to end. In auto mode it first releases the held deadlines that are live.
  void RequestStop();
  void Join() { worker_.reset(); }

  ShardState& shard() { return *shard_; }
  Mailbox& mailbox() { return mailbox_; }
  [[nodiscard]] Progress progress() const { return shard_->progress.Get(); }

 private:
  void Run(net::Loop& loop);
  Status RunSessions(net::Loop& loop);
  Status StopOrCopyAfresh(const Status& cause);
  Status ReleaseLive(net::Loop& loop);

  std::unique_ptr<ShardState> shard_;
  Mailbox mailbox_;
  std::unique_ptr<net::Worker> worker_;
};

}  // namespace keyferry::migrate

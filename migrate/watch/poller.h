// Runs a chore on a thread of its own, at intervals and on request.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "proxy/base/guarded.h"
#include "proxy/net/loop.h"

namespace keyferry::migrate {

// Safe from any thread, but for Start and Stop.
class Poller {
 public:
  using Chore = std::function<Status()>;
  // Called on the new thread. What the chore holds may belong to that thread's loop.
  using MakeChore = std::function<Chore(net::Loop&)>;

  void Start(std::string name, Millis interval, MakeChore make);
  void RequestStop();
  void Stop() { worker_.reset(); }

  // The outcome of the last round.
  [[nodiscard]] Status last() const { return last_.Get().status; }
  // The outcome of a round that begins after this call; kTimeout if none has ended by `give_up`.
  Status Fresh(net::Loop& loop, SteadyTime give_up);
  // The same, for any round at all.
  Status AwaitFirst(net::Loop& loop, SteadyTime give_up) {
    return Await(loop, SteadyTime() + Millis(1), give_up);
  }

 private:
  struct Round {
    SteadyTime began;
    Status status;
  };

  Status Await(net::Loop& loop, SteadyTime began, SteadyTime give_up);

  Guarded<Round> last_;
  std::atomic<bool> asked_ = false;
  net::Notifier on_ask_;
  net::Notifier on_round_;
  std::unique_ptr<net::Worker> worker_;
};

}  // namespace keyferry::migrate

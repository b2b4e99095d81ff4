// Runs a chore in a Worker, at intervals and on request.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "core/base/guarded.h"
#include "core/net/loop.h"

namespace keyferry::net {

// Safe from any thread, but for Start and Stop.
class PeriodicTask {
 public:
  using Chore = std::function<Status()>;
  // Called on the new thread. What the chore holds may belong to that thread's loop.
  using MakeChore = std::function<Chore(Loop&)>;

  explicit PeriodicTask(Worker::Weight weight = Worker::Weight::kLight) : weight_(weight) {}
  // Starts a chore that holds nothing of a loop's, and cannot fail.
  PeriodicTask(std::string name, Millis interval, std::function<void()> chore);

  // The first round is at once.
  void Start(std::string name, Millis interval, MakeChore make, Network* network = nullptr);
  void RequestStop();
  void Stop() { worker_.reset(); }

  // The outcome of the last round.
  [[nodiscard]] Status last() const { return last_.Get().status; }
  // The outcome of a round that begins after this call; kTimeout if none has ended by `give_up`.
  Status Fresh(Loop& loop, SteadyTime give_up);
  // The same, for any round at all.
  Status AwaitFirst(Loop& loop, SteadyTime give_up) {
    return Await(loop, SteadyTime() + Millis(1), give_up);
  }

 private:
  struct Round {
    SteadyTime began;
    Status status;
  };

  Status Await(Loop& loop, SteadyTime began, SteadyTime give_up);

  Worker::Weight weight_ = Worker::Weight::kLight;
  Guarded<Round> last_;
  std::atomic<bool> asked_ = false;
  Notifier on_ask_;
  Notifier on_round_;
  std::unique_ptr<Worker> worker_;
};

}  // namespace keyferry::net

// How other threads get work done on a shard's replay thread, between its batches.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>

#include "core/net/loop.h"
#include "migrate/apply/shard_requests.h"

namespace keyferry::migrate {

// Safe from any thread.
class RequestQueue {
 public:
  enum Signal : unsigned {
    kRunCron = 1,    // Look after deadlines and doubts now.
    kReconnect = 2,  // The target may be another server now.
    kReload = 4,     // The target has lost keys.
    kNewSlots = 8,
  };

  // From the end of its first request that succeeds until it is destroyed, the replay serves this
  // turn's requests and does nothing else.
  class Turn {
   public:
    explicit Turn(RequestQueue& queue) : queue_(queue) {}
    ~Turn();
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;

    Status Ask(net::Loop& loop, Millis timeout, ShardRequest request) {
      return queue_.Submit(loop, timeout, request, this);
    }

   private:
    RequestQueue& queue_;
  };

  // kTimeout if the replay does not start on it in time. A stop of `loop` cancels the request: one
  // that has been started gets a second to end, and is then interrupted.
  Status Ask(net::Loop& loop, Millis timeout, ShardRequest request) {
    return Submit(loop, timeout, request, nullptr);
  }
  void Raise(Signal signal);

  // For the replay's thread, which subscribes to changes().
  bool Take(Signal signal) { return (signals_.fetch_and(~signal) & signal) != 0; }
  [[nodiscard]] bool Raised(unsigned any_of) const { return (signals_ & any_of) != 0; }
  [[nodiscard]] bool HasRequest();
  [[nodiscard]] bool frozen() const { return turn_ != nullptr; }
  // kRetry if the request was interrupted, which leaves the replay's connections in any state.
  Status ServeOne(net::Loop& loop, const std::function<Status(ShardRequest)>& serve);
  net::Notifier& changes() { return changes_; }

 private:
  struct Entry {
    ShardRequest request;
    const Turn* turn;
    net::Loop* sender;
    std::atomic<net::Loop*> server = nullptr;  // Once it has been started.
    std::atomic<bool> done = false;
    Status outcome;
  };

  Status Submit(net::Loop& loop, Millis timeout, ShardRequest request, const Turn* turn);
  std::list<Entry*>::iterator NextLocked();

  std::mutex mutex_;
  std::condition_variable finished_;
  std::list<Entry*> entries_;
  bool interrupted_ = false;
  std::atomic<const Turn*> turn_ = nullptr;
  std::atomic<unsigned> signals_ = 0;
  net::Notifier changes_;
};

}  // namespace keyferry::migrate

// How other threads get work done on a shard's replay thread, between its batches.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>

#include "proxy/net/loop.h"

namespace keyferry::migrate {

class Session;
using Job = std::function<Status(Session&)>;

// Safe from any thread.
class Mailbox {
 public:
  enum Signal : unsigned {
    kTend = 1,       // Look after deadlines and doubts now.
    kReconnect = 2,  // The target may be another server now.
    kReload = 4,     // The target has lost keys.
    kNewSlots = 8,
  };

  // A turn that lasts over several jobs: from the end of its first job that succeeds until it is
  // destroyed, the replay does nothing but this turn's jobs.
  class Turn {
   public:
    explicit Turn(Mailbox& mailbox) : mailbox_(mailbox) {}
    ~Turn();
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;

    Status Run(net::Loop& loop, Millis patience, const Job& job) {
      return mailbox_.Submit(loop, patience, job, this);
    }

   private:
    Mailbox& mailbox_;
  };

  // kTimeout if the replay does not start the job in time. One that has started is waited for.
  Status Run(net::Loop& loop, Millis patience, const Job& job) {
    return Submit(loop, patience, job, nullptr);
  }
  void Raise(Signal signal);

  // For the replay's thread, which subscribes to changes().
  bool Take(Signal signal) { return (signals_.fetch_and(~signal) & signal) != 0; }
  [[nodiscard]] bool Raised(unsigned any_of) const { return (signals_ & any_of) != 0; }
  [[nodiscard]] bool HasJob();
  [[nodiscard]] bool frozen() const { return turn_ != nullptr; }
  void RunOne(Session& session);
  net::Notifier& changes() { return changes_; }

 private:
  struct Letter {
    const Job* job;
    const Turn* turn;
    net::Loop* sender;
    std::atomic<bool> started = false;
    bool done = false;
    Status outcome;
  };

  Status Submit(net::Loop& loop, Millis patience, const Job& job, const Turn* turn);
  std::list<Letter*>::iterator NextLocked();

  std::mutex mutex_;
  std::condition_variable finished_;
  std::list<Letter*> letters_;
  std::atomic<const Turn*> turn_ = nullptr;
  std::atomic<unsigned> signals_ = 0;
  net::Notifier changes_;
};

}  // namespace keyferry::migrate

// Every task of ours has a loop of its own and waits on nothing else. Code reads as blocking calls,
// while all the task's sockets keep moving and any wait can be stopped.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "core/base/clock.h"
#include "core/base/status.h"
#include "core/base/units.h"

struct uv_loop_s;

namespace keyferry::net {

inline constexpr Millis kForever = std::chrono::hours(24 * 365 * 10);

class Network;
class SharedThread;

// Used by one thread at a time, except where noted. Outlives every handle made on it.
class Loop {
 public:
  // Its connections are made through `network`; null is the real one.
  explicit Loop(Network* network = nullptr);
  // For a task of `thread`.
  explicit Loop(SharedThread& thread);
  ~Loop();

  // Runs the loop until `done` holds (checked first, and after each event or Wake).
  // Otherwise kStopped or kTimeout. With no time left it still polls once.
  Status WaitUntil(const std::function<bool()>& done, Millis timeout);
  // Fails only with kStopped.
  Status Sleep(Millis duration);

  // From any thread: has the current wait look at its condition again.
  void Wake();
  // From any thread: ends this wait and all later ones with kStopped.
  void RequestStop();
  // From any thread.
  [[nodiscard]] bool stopping() const;
  // Lets waits work again after a stop, for tidying up.
  void Resume();
  // From any thread: while this is set, waits end as after a stop. It has no bearing on a real one.
  void SetInterrupted(bool interrupted);

  [[nodiscard]] Network* network() const { return network_; }

  // Null if it has a thread to itself.
  [[nodiscard]] SharedThread* shared_thread() const;

  // Null if the process had no file descriptors left for a loop. Waits still work then.
  uv_loop_s* raw();

 private:
  struct State;
  std::unique_ptr<State> state_;
  Network* network_;
};

// Wakes the loops of other threads when shared state changes. Safe from any thread.
class Notifier {
 public:
  // The loop is woken for as long as this lives.
  class Subscription {
   public:
    Subscription(Notifier& notifier, Loop& loop);
    ~Subscription();
    Subscription(const Subscription&) = delete;
    Subscription& operator=(const Subscription&) = delete;

   private:
    Notifier& notifier_;
    Loop& loop_;
  };

  void Notify();

 private:
  std::mutex mutex_;
  std::vector<Loop*> loops_;
};

// A named thread with its loop. Destroying it stops the loop and joins the thread.
class Worker {
 public:
  // Within a Crew, a light one shares its thread with the others.
  enum class Weight { kHeavy, kLight };

  Worker(std::string name, std::function<void(Loop&)> body, Network* network = nullptr,
         Weight weight = Weight::kHeavy);
  ~Worker();

  Loop& loop() { return *loop_; }
  // From any thread: whether the body has returned.
  [[nodiscard]] bool finished() const { return ending_->finished; }

 private:
  struct Ending {
    std::atomic<bool> finished = false;
    Notifier told;
  };

  std::unique_ptr<Loop> loop_;
  std::shared_ptr<Ending> ending_ = std::make_shared<Ending>();
  std::thread thread_;
};

}  // namespace keyferry::net

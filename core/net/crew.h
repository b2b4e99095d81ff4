// The threads that work for one of many migrations in a process. Their log lines carry its name,
// its light tasks share one thread, and those wake seldom while nothing happens.
#pragma once

#include <atomic>
#include <functional>
#include <optional>
#include <string>

#include "core/net/loop.h"
#include "core/net/shared_thread.h"

namespace keyferry::net {

// Safe from any thread. Outlives every Worker that is started within it.
class Crew {
 public:
  static constexpr Millis kDozeAfter = std::chrono::seconds(3);

  // While this lives, the thread belongs to `crew`, and so does every Worker that it starts.
  class Membership {
   public:
    explicit Membership(Crew* crew);
    ~Membership();
    Membership(const Membership&) = delete;
    Membership& operator=(const Membership&) = delete;

   private:
    Crew* earlier_;
  };

  explicit Crew(std::string name);

  // The caller's, or null.
  static Crew* Current();
  static bool CurrentDozes();
  SharedThread& shared_thread() { return shared_thread_; }

  // Something is happening, so every Rest of the caller's crew is back to its usual length.
  static void RouseCurrent();
  [[nodiscard]] bool dozing() const { return Since(roused_) > kDozeAfter; }

  // The wait between two rounds of a chore. It is `loop.WaitUntil(done, period)`, but lasts up to
  // `doze` while the caller's crew dozes. That is ten periods, from one to eight seconds, if not
  // given.
  static Status Rest(Loop& loop, const std::function<bool()>& done, Millis period,
                     std::optional<Millis> doze = {});

 private:
  static void Join(Crew* crew);

  const std::string name_;
  std::atomic<SteadyTime> roused_ = SteadyNow();
  Notifier on_rouse_;
  SharedThread shared_thread_;
};

// For work that takes long without waiting, or holds a lock while it waits. If `loop` shares its
// thread, the work gets a thread and a loop of its own. A stop of `loop` stops it.
Status RunApart(Loop& loop, const std::function<Status(Loop&)>& work);

}  // namespace keyferry::net

// One thread and one libuv loop for several tasks, each on a stack of its own. A task runs until it
// waits, so it must hold no lock meanwhile that another of them takes.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "core/base/units.h"

namespace keyferry::net {

class Reactor;

class SharedThread {
 public:
  // `prepare` runs on the new thread first.
  explicit SharedThread(std::function<void()> prepare);
  // Every task has ended.
  ~SharedThread();

  // From any thread.
  void Start(std::function<void()> task);
  Reactor& reactor() { return *reactor_; }

  // The one that the caller is a task of, or null.
  static SharedThread* Current();
  // From a task: lets the others run, until anything has happened or `limit` has passed.
  void Yield(Millis limit);

 private:
  struct Task;

  void Run();

  std::unique_ptr<Reactor> reactor_;
  std::mutex mutex_;
  std::vector<std::function<void()>> new_tasks_;
  Task* running_ = nullptr;
  Millis shortest_wait_{0};
  std::atomic<bool> quit_ = false;
  std::thread thread_;
};

}  // namespace keyferry::net

#include "core/net/shared_thread.h"

#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <list>
#include <utility>

#include "core/net/reactor.h"

namespace keyferry::net {
namespace {

using boost::context::fiber;

// Only the pages that are touched take memory.
constexpr size_t kTaskStackBytes = 1 << 20;
constexpr Millis kLongestIdleWait = std::chrono::hours(1);

thread_local SharedThread* current_shared_thread = nullptr;

}  // namespace

struct SharedThread::Task {
  fiber stack;
  fiber scheduler;
};

SharedThread::SharedThread(std::function<void()> prepare)
    : reactor_(std::make_unique<Reactor>()), thread_([this, first = std::move(prepare)] {
        first();
        Run();
      }) {}

SharedThread::~SharedThread() {
  quit_ = true;
  reactor_->Wake();
  thread_.join();
}

void SharedThread::Start(std::function<void()> task) {
  const std::lock_guard lock(mutex_);
  new_tasks_.push_back(std::move(task));
  reactor_->Wake();
}

SharedThread* SharedThread::Current() { return current_shared_thread; }

void SharedThread::Yield(Millis limit) {
  shortest_wait_ = std::min(shortest_wait_, limit);
  Task& task = *running_;
  task.scheduler = std::move(task.scheduler).resume();
}

// There are few tasks, so each looks for itself at whether an event was for it.
void SharedThread::Run() {
  current_shared_thread = this;
  std::list<Task> tasks;
  while (!quit_ || !tasks.empty()) {
    std::unique_lock lock(mutex_);
    for (std::function<void()>& body : std::exchange(new_tasks_, {})) {
      Task& task = tasks.emplace_back();
      task.stack =
          fiber(std::allocator_arg, boost::context::protected_fixedsize_stack(kTaskStackBytes),
                [&task, work = std::move(body)](fiber&& scheduler) {
                  task.scheduler = std::move(scheduler);
                  work();
                  return std::move(task.scheduler);
                });
    }
    lock.unlock();
    shortest_wait_ = kLongestIdleWait;
    for (Task& task : tasks) {
      running_ = &task;
      task.stack = std::move(task.stack).resume();
    }
    // Another may be waiting for one that has ended.
    if (tasks.remove_if([](const Task& task) { return !task.stack; }) > 0) continue;
    reactor_->RunOnce(shortest_wait_);
  }
}

}  // namespace keyferry::net

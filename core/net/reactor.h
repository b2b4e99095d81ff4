// What a thread waits on: a libuv loop, or a semaphore for as long as it has no socket.
#pragma once

#include <semaphore.h>
#include <uv.h>

#include <atomic>

#include "core/base/units.h"

namespace keyferry::net {

// Used by one thread at a time, but for Wake.
class Reactor {
 public:
  Reactor();
  ~Reactor();
  Reactor(const Reactor&) = delete;
  Reactor& operator=(const Reactor&) = delete;

  // Handles events, blocking for at most `limit` if there are none.
  void RunOnce(Millis limit);
  // From any thread, or a signal handler.
  void Wake();
  // Made at the first call, since it takes five file descriptors. Null if there are none left.
  uv_loop_t* raw();

 private:
  sem_t woken_{};
  std::atomic<bool> has_loop_ = false;
  uv_loop_t loop_{};
  uv_async_t wake_{};
  uv_timer_t timer_{};
};

}  // namespace keyferry::net

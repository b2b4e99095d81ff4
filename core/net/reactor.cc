#include "core/net/reactor.h"

#include <algorithm>
#include <csignal>
#include <mutex>

namespace keyferry::net {

Reactor::Reactor() {
  // libuv's writes raise SIGPIPE on a cut connection; we want the error instead.
  static std::once_flag once;
  std::call_once(once, [] { std::signal(SIGPIPE, SIG_IGN); });
  sem_init(&woken_, 0, 0);
}

Reactor::~Reactor() {
  sem_destroy(&woken_);
  if (!has_loop_) return;
  uv_close(reinterpret_cast<uv_handle_t*>(&wake_), nullptr);
  uv_close(reinterpret_cast<uv_handle_t*>(&timer_), nullptr);
  uv_run(&loop_, UV_RUN_NOWAIT);
  uv_loop_close(&loop_);
}

void Reactor::RunOnce(Millis limit) {
  if (!has_loop_) {
    using namespace std::chrono;
    const nanoseconds end = steady_clock::now().time_since_epoch() + std::max(limit, Millis(0));
    const timespec until{floor<seconds>(end).count(), (end - floor<seconds>(end)).count()};
    if (limit > Millis(0)) sem_clockwait(&woken_, CLOCK_MONOTONIC, &until);
    while (sem_trywait(&woken_) == 0) {
    }
  } else if (limit <= Millis(0)) {
    uv_run(&loop_, UV_RUN_NOWAIT);
  } else {
    uv_update_time(&loop_);
    // Without uv_stop, a timer that is due before the poll would leave that poll unbounded.
    uv_timer_start(
        &timer_, [](uv_timer_t* due) { uv_stop(due->loop); }, limit.count(), 0);
    uv_run(&loop_, UV_RUN_ONCE);
    uv_timer_stop(&timer_);
  }
}

void Reactor::Wake() { has_loop_ ? uv_async_send(&wake_) : sem_post(&woken_); }

uv_loop_t* Reactor::raw() {
  if (has_loop_) return &loop_;
  if (uv_loop_init(&loop_) != 0) return nullptr;
  // Neither can fail: they share what uv_loop_init has opened.
  uv_async_init(&loop_, &wake_, nullptr);
  uv_timer_init(&loop_, &timer_);
  has_loop_ = true;
  Wake();  // For one that has gone to the semaphore.
  return &loop_;
}

}  // namespace keyferry::net

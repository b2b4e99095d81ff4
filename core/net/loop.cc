#include "core/net/loop.h"

#include <pthread.h>
#include <uv.h>

#include <algorithm>
#include <csignal>

namespace keyferry::net {
namespace {

constexpr size_t kMaxThreadNameBytes = 15;
constexpr Millis kPollWithoutLoop{10};

// libuv's writes raise SIGPIPE on a cut connection; we want the error instead.
void IgnoreBrokenPipes() {
  static std::once_flag once;
  std::call_once(once, [] { std::signal(SIGPIPE, SIG_IGN); });
}

}  // namespace

struct Loop::State {
  // Handles events, blocking for at most `limit` if there are none.
  void RunOnce(Millis limit) {
    if (!usable) {
      std::this_thread::sleep_for(std::min(limit, kPollWithoutLoop));
    } else if (limit <= Millis(0)) {
      uv_run(&loop, UV_RUN_NOWAIT);
    } else {
      uv_update_time(&loop);
      // Without uv_stop, a timer that is due before the poll would leave that poll unbounded.
      uv_timer_start(
          &timer, [](uv_timer_t* due) { uv_stop(due->loop); }, limit.count(), 0);
      uv_run(&loop, UV_RUN_ONCE);
      uv_timer_stop(&timer);
    }
  }

  uv_loop_t loop{};
  uv_async_t wake{};
  uv_timer_t timer{};
  bool usable = false;
  std::atomic<bool> stopping = false;
  std::atomic<bool> interrupted = false;
};

Loop::Loop(Network* network) : state_(std::make_unique<State>()), network_(network) {
  IgnoreBrokenPipes();
  if (uv_loop_init(&state_->loop) != 0) return;
  // Neither can fail: they share what uv_loop_init has opened.
  uv_async_init(&state_->loop, &state_->wake, nullptr);
  uv_timer_init(&state_->loop, &state_->timer);
  state_->usable = true;
}

Loop::~Loop() {
  if (!state_->usable) return;
  uv_close(reinterpret_cast<uv_handle_t*>(&state_->wake), nullptr);
  uv_close(reinterpret_cast<uv_handle_t*>(&state_->timer), nullptr);
  uv_run(&state_->loop, UV_RUN_NOWAIT);
  uv_loop_close(&state_->loop);
}

Status Loop::WaitUntil(const std::function<bool()>& done, Millis timeout) {
  static const Status kStopped(Code::kStopped, "stopped");
  static const Status kTimedOut(Code::kTimeout, "timed out");
  if (done()) return {};
  Millis left = std::clamp(timeout, Millis(0), kForever);
  const SteadyTime end = SteadyNow() + left;
  while (!stopping()) {
    state_->RunOnce(left < kForever && SkipTime(left) ? Millis(0) : left);
    if (done()) return {};
    if (left < kForever) left = Until(end);
    if (left <= Millis(0) && !stopping()) return kTimedOut;
  }
  return kStopped;
}

Status Loop::Sleep(Millis duration) {
  const Status status = WaitUntil([] { return false; }, duration);
  return status.Is(Code::kStopped) ? status : Status();
}

void Loop::Wake() {
  if (state_->usable) uv_async_send(&state_->wake);
}

void Loop::RequestStop() {
  state_->stopping = true;
  Wake();
}

bool Loop::stopping() const { return state_->stopping || state_->interrupted; }

void Loop::Resume() { state_->stopping = false; }

void Loop::SetInterrupted(bool interrupted) {
  state_->interrupted = interrupted;
  Wake();
}

uv_loop_s* Loop::raw() { return state_->usable ? &state_->loop : nullptr; }

Notifier::Subscription::Subscription(Notifier& notifier, Loop& loop)
    : notifier_(notifier), loop_(loop) {
  const std::lock_guard lock(notifier_.mutex_);
  notifier_.loops_.push_back(&loop_);
}

Notifier::Subscription::~Subscription() {
  const std::lock_guard lock(notifier_.mutex_);
  std::vector<Loop*>& loops = notifier_.loops_;
  loops.erase(std::find(loops.begin(), loops.end(), &loop_));
}

void Notifier::Notify() {
  const std::lock_guard lock(mutex_);
  for (Loop* loop : loops_) loop->Wake();
}

Worker::Worker(std::string name, std::function<void(Loop&)> body, Network* network)
    : loop_(network), thread_([this, name = std::move(name), body = std::move(body)] {
        pthread_setname_np(pthread_self(), name.substr(0, kMaxThreadNameBytes).c_str());
        body(loop_);
        finished_ = true;
      }) {}

Worker::~Worker() {
  loop_.RequestStop();
  thread_.join();
}

}  // namespace keyferry::net

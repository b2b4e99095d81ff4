#include "core/net/loop.h"

#include <pthread.h>

#include <algorithm>
#include <optional>

#include "core/net/crew.h"
#include "core/net/reactor.h"

namespace keyferry::net {
namespace {

constexpr size_t kMaxThreadNameBytes = 15;

}  // namespace

struct Loop::State {
  explicit State(SharedThread* thread)
      : shared(thread), reactor(thread != nullptr ? thread->reactor() : own.emplace()) {}

  void RunOnce(Millis limit) { shared != nullptr ? shared->Yield(limit) : reactor.RunOnce(limit); }

  SharedThread* shared;
  std::optional<Reactor> own;
  Reactor& reactor;
  std::atomic<bool> stopping = false;
  std::atomic<bool> interrupted = false;
};

Loop::Loop(Network* network) : state_(std::make_unique<State>(nullptr)), network_(network) {}

Loop::Loop(SharedThread& thread) : state_(std::make_unique<State>(&thread)), network_(nullptr) {}

Loop::~Loop() = default;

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

void Loop::Wake() { state_->reactor.Wake(); }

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

SharedThread* Loop::shared_thread() const { return state_->shared; }

uv_loop_s* Loop::raw() { return state_->reactor.raw(); }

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

Worker::Worker(std::string name, std::function<void(Loop&)> body, Network* network, Weight weight) {
  Crew* crew = Crew::Current();
  const bool shares = crew != nullptr && weight == Weight::kLight;
  loop_ = shares ? std::make_unique<Loop>(crew->shared_thread()) : std::make_unique<Loop>(network);
  // What the body holds goes before anyone is told.
  auto task = [&loop = *loop_, ending = ending_, work = std::move(body)]() mutable {
    work(loop);
    work = nullptr;
    ending->finished = true;
    ending->told.Notify();
  };
  if (shares) {
    crew->shared_thread().Start(std::move(task));
    return;
  }
  name.resize(std::min(name.size(), kMaxThreadNameBytes));
  thread_ = std::thread([crew, label = std::move(name), run = std::move(task)]() mutable {
    pthread_setname_np(pthread_self(), label.c_str());
    const Crew::Membership member(crew);
    run();
  });
}

Worker::~Worker() {
  loop_->RequestStop();
  SharedThread* here = SharedThread::Current();
  if (here != nullptr || !thread_.joinable()) {
    const auto waiter = here != nullptr ? std::make_unique<Loop>(*here) : std::make_unique<Loop>();
    const Notifier::Subscription told(ending_->told, *waiter);
    waiter->WaitUntil([this] { return finished(); }, kForever).Ignore();
  }
  if (thread_.joinable()) thread_.join();
}

}  // namespace keyferry::net

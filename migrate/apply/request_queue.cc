#include "migrate/apply/request_queue.h"

#include <algorithm>
#include <utility>

#include "core/net/crew.h"

namespace keyferry::migrate {

namespace {
// Most requests end by themselves within this, which spares the replay a new connection.
constexpr Millis kGraceBeforeInterrupt = std::chrono::seconds(1);
}  // namespace

RequestQueue::Turn::~Turn() {
  const Turn* expected = this;
  queue_.turn_.compare_exchange_strong(expected, nullptr);
  queue_.changes_.Notify();
}

Status RequestQueue::Submit(net::Loop& loop, Millis timeout, ShardRequest request,
                            const Turn* turn) {
  Entry entry{.request = request, .turn = turn, .sender = &loop};
  std::unique_lock lock(mutex_);
  entries_.push_back(&entry);
  lock.unlock();
  changes_.Notify();
  const Status started = loop.WaitUntil([&] { return entry.server != nullptr; }, timeout);
  lock.lock();
  if (entry.server == nullptr) {
    entries_.remove(&entry);
    return started.Is(Code::kTimeout) ? Error(Code::kTimeout, "the replay is held up") : started;
  }
  lock.unlock();
  const auto done = [&] { return entry.done.load(); };
  const bool stopped = !loop.WaitUntil(done, net::kForever).ok();
  lock.lock();
  if (stopped && !finished_.wait_for(lock, kGraceBeforeInterrupt, done)) {
    interrupted_ = true;
    entry.server.load()->SetInterrupted(true);
    finished_.wait(lock, done);
  }
  return entry.outcome;
}

void RequestQueue::Raise(Signal signal) {
  if (signal != kRunCron) net::Crew::RouseCurrent();
  signals_ |= signal;
  changes_.Notify();
}

std::list<RequestQueue::Entry*>::iterator RequestQueue::NextLocked() {
  return std::ranges::find_if(entries_,
                              [&](Entry* each) { return !frozen() || each->turn == turn_; });
}

bool RequestQueue::HasRequest() {
  const std::lock_guard lock(mutex_);
  return NextLocked() != entries_.end();
}

Status RequestQueue::ServeOne(net::Loop& loop, const std::function<Status(ShardRequest)>& serve) {
  std::unique_lock lock(mutex_);
  const auto next = NextLocked();
  if (next == entries_.end()) return {};
  Entry& entry = **next;
  entries_.erase(next);
  entry.server = &loop;
  entry.sender->Wake();
  lock.unlock();
  const Status outcome = serve(entry.request);
  lock.lock();
  if (outcome.ok() && entry.turn != nullptr) turn_ = entry.turn;
  entry.outcome = outcome;
  entry.done = true;
  entry.sender->Wake();
  finished_.notify_all();
  if (!std::exchange(interrupted_, false)) return {};
  loop.SetInterrupted(false);
  return {Code::kRetry, "a request to the replay was cancelled"};
}

}  // namespace keyferry::migrate

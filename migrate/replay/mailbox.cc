#include "migrate/replay/mailbox.h"

#include <algorithm>

namespace keyferry::migrate {

Mailbox::Turn::~Turn() {
  const Turn* expected = this;
  mailbox_.turn_.compare_exchange_strong(expected, nullptr);
  mailbox_.changes_.Notify();
}

Status Mailbox::Submit(net::Loop& loop, Millis patience, const Job& job, const Turn* turn) {
  Letter letter{.job = &job, .turn = turn, .sender = &loop};
  std::unique_lock lock(mutex_);
  letters_.push_back(&letter);
  lock.unlock();
  changes_.Notify();
  const Status waited = loop.WaitUntil([&] { return letter.started.load(); }, patience);
  lock.lock();
  if (!letter.started) {
    letters_.remove(&letter);
    return waited.Is(Code::kTimeout) ? Error(Code::kTimeout, "the replay is held up") : waited;
  }
  finished_.wait(lock, [&] { return letter.done; });
  return letter.outcome;
}

void Mailbox::Raise(Signal signal) {
  signals_ |= signal;
  changes_.Notify();
}

std::list<Mailbox::Letter*>::iterator Mailbox::NextLocked() {
  return std::ranges::find_if(letters_, [&](Letter* l) { return !frozen() || l->turn == turn_; });
}

bool Mailbox::HasJob() {
  const std::lock_guard lock(mutex_);
  return NextLocked() != letters_.end();
}

void Mailbox::RunOne(Session& session) {
  std::unique_lock lock(mutex_);
  const auto next = NextLocked();
  if (next == letters_.end()) return;
  Letter& letter = **next;
  letters_.erase(next);
  letter.started = true;
  letter.sender->Wake();
  lock.unlock();
  const Status outcome = (*letter.job)(session);
  lock.lock();
  if (outcome.ok() && letter.turn != nullptr) turn_ = letter.turn;
  letter.outcome = outcome;
  letter.done = true;
  finished_.notify_all();
}

}  // namespace keyferry::migrate

#include "migrate/apply/snapshot_turns.h"

namespace keyferry::migrate {

Result<std::shared_ptr<void>> SnapshotTurns::Take(net::Loop& loop, const config::Address& server,
                                                  Millis timeout) {
  const bool local = server.kind != config::Address::Kind::kTcp || server.tcp.host == "localhost";
  Waiter waiter{local ? "127.0.0.1" : server.tcp.host, &loop};
  std::unique_lock lock(mutex_);
  waiters_.push_back(&waiter);
  Serve();
  lock.unlock();
  const auto served = [&] {
    const std::lock_guard inner(mutex_);
    return waiter.served;
  };
  const Status waited = loop.WaitUntil(served, timeout);
  lock.lock();
  if (!waiter.served) {
    waiters_.remove(&waiter);
    return waited.In("waiting for other shards' snapshots");
  }
  return std::shared_ptr<void>(this, [this, host = waiter.host](void*) { GiveBack(host); });
}

void SnapshotTurns::Serve() {
  for (auto each = waiters_.begin(); each != waiters_.end() && running_ < most_;) {
    Waiter& waiter = **each;
    if (running_by_host_[waiter.host] >= most_per_host_) {
      ++each;
      continue;
    }
    ++running_;
    ++running_by_host_[waiter.host];
    waiter.served = true;
    waiter.loop->Wake();
    each = waiters_.erase(each);
  }
}

void SnapshotTurns::GiveBack(const std::string& host) {
  const std::lock_guard lock(mutex_);
  --running_;
  --running_by_host_[host];
  Serve();
}

}  // namespace keyferry::migrate

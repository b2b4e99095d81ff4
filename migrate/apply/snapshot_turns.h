// Limits how many snapshots are taken at once, in all and of each host.
#pragma once

#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "config/address.h"
#include "core/net/loop.h"

namespace keyferry::migrate {

// Safe from any thread. Outlives the turns that it gives.
class SnapshotTurns {
 public:
  SnapshotTurns(int most, int most_per_host) : most_(most), most_per_host_(most_per_host) {}

  // The turn lasts while the result lives. Those who have waited longest go first.
  Result<std::shared_ptr<void>> Take(net::Loop& loop, const config::Address& server,
                                     Millis timeout);

 private:
  struct Waiter {
    std::string host;
    net::Loop* loop;
    bool served = false;
  };

  void Serve();
  void GiveBack(const std::string& host);

  const int most_;
  const int most_per_host_;
  std::mutex mutex_;
  int running_ = 0;
  std::map<std::string, int> running_by_host_;
  std::list<Waiter*> waiters_;
};

}  // namespace keyferry::migrate

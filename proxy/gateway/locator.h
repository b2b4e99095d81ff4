// Where servers are. Name servers and Sentinels are asked on a thread of its own, so that the
// gateway's loop never waits for them.
#pragma once

#include <map>
#include <memory>

#include "core/net/periodic_task.h"
#include "core/net/socket.h"

namespace keyferry::gateway {

// Safe from any thread.
class Locator {
 public:
  struct Found {
    config::Address server;  // For a Sentinel address, its master.
    std::shared_ptr<const std::vector<net::Endpoint>> endpoints;  // Null after an error.
    Status error;
  };

  // `user` is woken whenever there is news.
  explicit Locator(net::Loop& user);

  // Nothing until it has been asked for the first time. While it cannot be asked again, the last
  // answer stands.
  std::optional<Found> Find(const config::Address& address);
  // Asks now, and waits.
  Found Refresh(net::Loop& loop, const config::Address& address);

 private:
  struct Entry {
    config::Address address;
    std::optional<Found> found;
    SteadyTime asked;
    SteadyTime used;
  };

  void RefreshDue(net::Loop& loop);

  net::Loop& user_;
  Guarded<std::map<std::string, Entry>> entries_;
  std::atomic<bool> has_new_ = false;
  net::Worker worker_;
};

}  // namespace keyferry::gateway

// Pauses writes on servers of the source. The pause is short and is renewed, so that it lifts by
// itself within seconds if this process dies.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/client/node.h"
#include "core/net/fan_out.h"
#include "core/net/periodic_task.h"

namespace keyferry::migrate {

// Belongs to its loop's thread. Destroying it lifts the pause, unless it is kept.
class SourcePause {
 public:
  static constexpr Millis kLease = std::chrono::seconds(3);

  // A pause that is `shared`, or that was there before ours, is left to run out.
  SourcePause(net::Loop& loop, std::vector<config::Address> servers, bool shared);
  ~SourcePause();

  // Whether every server can pause writes alone, which came with 6.2. Unless it `may_be_denied`,
  // a lack of permission is left for Begin to report.
  Result<bool> Possible(bool may_be_denied);
  Status Begin();
  // Fails if the pause may have lapsed. Otherwise it lasts for `duration` from now.
  Status Extend(Millis duration);
  [[nodiscard]] Status CheckNotLapsed() const;
  // From now on it is lifted even if it is shared.
  void TakeOver() { shared_ = false; }
  // From now on the pause is not lifted.
  void Keep() { begun_ = false; }

 private:
  // Connections to all the servers, which are used at once.
  class Connections {
   public:
    Connections(net::Loop& loop, const std::vector<config::Address>& addresses);
    Status ForEach(const std::function<Status(Node&)>& work);
    Status Pause(Millis duration);

   private:
    net::FanOut fan_out_;
    std::vector<std::unique_ptr<Node>> nodes_;
  };

  Status Renew(Connections& servers);

  net::Loop& loop_;
  std::atomic<bool> shared_;
  std::vector<config::Address> addresses_;
  Connections servers_;
  bool begun_ = false;
  std::atomic<SteadyTime> renewed_{};
  std::atomic<bool> lapsed_ = false;
  net::PeriodicTask renewer_{net::Worker::Weight::kHeavy};  // Nothing may hold it up.
};

inline constexpr std::string_view kSentinelChannel = "__sentinel__:hello";
bool HasSentinels(Node& server);
// Those that tell a port.
Result<std::vector<config::Address>> ReplicasOf(Node& master);

// A master whose writes are paused does not answer Sentinel, whose pings wait behind its PUBLISH.
// Sentinel then promotes a replica, and the clients write to that. So those are paused as well.
struct Successors {
  std::vector<config::Address> pausable;
  std::vector<std::string> warnings;  // One for each of the rest.
};

// Adds the replicas that a Sentinel could promote in place of `master`; none if none watches it.
// `watched` says that one is known to.
Status FindSuccessors(net::Loop& loop, const config::Address& master, bool watched,
                      Successors& successors);

}  // namespace keyferry::migrate

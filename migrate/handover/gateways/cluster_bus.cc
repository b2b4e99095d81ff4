#include "migrate/handover/gateways/cluster_bus.h"

#include <map>

#include "core/base/guarded.h"
#include "core/base/log.h"
#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kLongestBusDelay{250};

// Each link of the bus keeps its order, so a marker comes after all earlier messages.
Status PassMarkers(Servers& cluster) {
  const std::string channel = fmt::format("{}:{:016x}", kOwnPrefix, RandomId());
  Guarded<std::map<const Node*, std::shared_ptr<Node>>> listeners;
  std::atomic<size_t> markers = 0;
  const auto connect = [](Node& server) {
    auto copy = std::make_shared<Node>(server.CopyOn(server.loop()));
    copy->set_timeout(kLongestBusDelay);
    return copy;
  };
  KF_TRY(cluster.ForEach([&](Node& server, Servers::Role) -> Status {
    const std::shared_ptr<Node> listener = connect(server);
    KF_TRY(listener->Call({"SUBSCRIBE", channel}));
    listeners.With([&](auto& all) { all[&server] = listener; });
    return {};
  }));
  KF_TRY(cluster.ForEach([&](Node& server, Servers::Role) -> Status {
    KF_TRY(connect(server)->Call({"PUBLISH", channel, ""}));
    ++markers;
    return {};
  }));
  return cluster.ForEach([&](Node& server, Servers::Role) -> Status {
    const auto listener = listeners.With([&](auto& all) { return std::move(all[&server]); });
    for (size_t heard = 0; listener && heard < markers; ++heard) KF_TRY(listener->Read());
    return {};
  });
}

}  // namespace

Status FlushClusterBus(net::Loop& loop, Servers& cluster) {
  const SteadyTime end = SteadyNow() + kLongestBusDelay;
  const Status passed = PassMarkers(cluster);
  if (passed.ok()) return {};
  log::Info("waiting for messages between the nodes, since no marker passes: {}", passed.message());
  return loop.Sleep(Until(end));
}

}  // namespace keyferry::migrate

#include "migrate/handover/source_pause.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/client/client_list.h"
#include "core/client/key_prefix.h"
#include "core/net/crew.h"
#include "core/resp/encode.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenRenewals{500};
constexpr Millis kProbeTimeout{500};
constexpr Millis kPauseTimeout = std::chrono::seconds(2);

// A paused server holds a write back even from being queued. The transaction is never executed.
bool IsPaused(net::Loop& loop, const config::Address& address) {
  Node node(loop, address, {"source", kProbeTimeout});
  return node.Call({"MULTI"}).ok() && !node.Call({"PUBLISH", kOwnPrefix, ""}).ok() &&
         !node.connected();
}

constexpr Millis kReplicaTimeout = std::chrono::seconds(2);

// An error if it could be promoted, but cannot be paused.
Result<bool> CanSucceed(Node& replica) {
  KF_ASSIGN(const resp::Info info, replica.Info("replication"));
  if (info.Text("role") != "slave" || info.Number("slave_priority") == 0) return false;
  KF_TRY(replica.Call({"CLIENT", "PAUSE", "0", "WRITE"}));
  return true;
}

}  // namespace

SourcePause::Connections::Connections(net::Loop& loop,
                                      const std::vector<config::Address>& addresses)
    : fan_out_(loop, addresses.size()) {
  for (config::Address address : addresses) {
    address.client_name = std::string(kOwnNamePrefix) + "pause";  // A switch closes all others.
    nodes_.push_back(std::make_unique<Node>(fan_out_.LoopOf(nodes_.size()), address,
                                            NodeOptions{"source", kPauseTimeout}));
  }
}

Status SourcePause::Connections::ForEach(const std::function<Status(Node&)>& work) {
  return fan_out_.Run([&](net::Loop&, size_t i) { return work(*nodes_[i]); });
}

Status SourcePause::Connections::Pause(Millis duration) {
  return ForEach([&](Node& server) {
    return server.Call({"CLIENT", "PAUSE", resp::Decimal(duration.count()), "WRITE"}).status();
  });
}

SourcePause::SourcePause(net::Loop& loop, std::vector<config::Address> servers, bool shared)
    : loop_(loop), shared_(shared), addresses_(std::move(servers)), servers_(loop, addresses_) {}

SourcePause::~SourcePause() {
  renewer_.Stop();
  if (!begun_ || shared_) return;
  // On a loop of its own, since ours may have been stopped.
  net::Loop loop(loop_.network());
  const Status lifted = Connections(loop, addresses_).ForEach([](Node& server) {
    return server.Call({"CLIENT", "UNPAUSE"}).status();
  });
  if (!lifted.ok()) log::Warn("{}; its pause ends by itself", lifted.message());
}

Result<bool> SourcePause::Possible(bool may_be_denied) {
  std::atomic<bool> possible = true;
  KF_TRY(servers_.ForEach([&](Node& server) -> Status {
    KF_ASSIGN(const resp::Info info, server.Info("server"));
    bool can_pause = info.version() >= resp::Version{6, 2};
    if (can_pause) {
      // A server that has the command refuses this timeout. Managed services may have taken it
      // away.
      KF_ASSIGN(const Reply tried, server.Send({"CLIENT", "PAUSE", "none", "WRITE"}));
      can_pause = !tried.text().starts_with("ERR unknown") &&
                  !(may_be_denied && tried.text().starts_with("NOPERM"));
    }
    if (!can_pause) possible = false;
    if (can_pause && !shared_ && IsPaused(server.loop(), server.address())) shared_ = true;
    return {};
  }));
  return possible.load();
}

Status SourcePause::Begin() {
  begun_ = true;
  renewed_ = SteadyNow();
  KF_TRY(servers_.Pause(kLease));
  const auto make_chore = [this](net::Loop& loop) {
    return [this, servers = std::make_shared<Connections>(loop, addresses_)] {
      return Renew(*servers);
    };
  };
  renewer_.Start("pause", kBetweenRenewals, make_chore, loop_.network());
  return {};
}

Status SourcePause::Renew(Connections& servers) {
  net::Crew::RouseCurrent();
  if (Since(renewed_) < kBetweenRenewals / 2) return {};
  const SteadyTime asked = SteadyNow();
  Status paused = servers.Pause(kLease);
  if (Since(renewed_) >= kLease) lapsed_ = true;
  if (paused.ok()) renewed_ = asked;
  return paused;
}

// The renewer has not noticed if the whole process stood still.
Status SourcePause::CheckNotLapsed() const {
  return lapsed_ || Since(renewed_) >= kLease ? Error(Code::kFailed, "the source's pause ran out")
                                              : Status();
}

Status SourcePause::Extend(Millis duration) {
  // First, since a long pause that is shared cannot be taken back.
  KF_TRY(CheckNotLapsed());
  KF_TRY(servers_.Pause(duration));
  renewer_.Stop();
  return CheckNotLapsed();
}

bool HasSentinels(Node& server) {
  const auto listeners = server.Call({"PUBSUB", "NUMSUB", kSentinelChannel});
  return listeners.ok() && (*listeners)[1].integer() > 0;
}

Result<std::vector<config::Address>> ReplicasOf(Node& master) {
  KF_ASSIGN(const resp::Info info, master.Info("replication"));
  std::vector<config::Address> replicas;
  for (int i = 0;; ++i) {
    const std::string line = fmt::format("slave{}", i);
    if (info.Text(line).empty()) return replicas;
    if (const uint16_t port = ParseInt<uint16_t>(info.Item(line, "port")).value_or(0); port != 0)
      replicas.push_back(master.address().At({std::string(info.Item(line, "ip")), port}));
  }
}

Status FindSuccessors(net::Loop& loop, const config::Address& master, bool watched,
                      Successors& successors) {
  const NodeOptions options{.role = "source", .timeout = kReplicaTimeout};
  Node node(loop, master, options);
  if (!watched && !HasSentinels(node)) return {};
  KF_ASSIGN(const auto replicas, ReplicasOf(node));
  for (const config::Address& address : replicas) {
    Node replica(loop, address, options);
    const Result<bool> succeeds = CanSucceed(replica);
    if (succeeds.status().Is(Code::kStopped)) return succeeds.status();
    if (!succeeds.ok()) {
      successors.warnings.push_back(fmt::format(
          "a replica is not paused ({}), and takes writes if Sentinel promotes it; move the "
          "clients within Sentinel's down-after-milliseconds",
          succeeds.status().message()));
    } else if (*succeeds) {
      successors.pausable.push_back(replica.address());
    }
  }
  return {};
}

}  // namespace keyferry::migrate

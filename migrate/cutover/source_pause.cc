#include "migrate/cutover/source_pause.h"

#include "migrate/routing/prefix.h"
#include "proxy/base/log.h"
#include "proxy/resp/writer.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kLease = std::chrono::seconds(3);
constexpr Millis kBetweenRenewals{500};
constexpr Millis kProbeTimeout{500};
constexpr Millis kPatience = std::chrono::seconds(2);

using Nodes = std::vector<std::unique_ptr<Node>>;

Nodes NodesAt(net::Loop& loop, const std::vector<config::Address>& addresses) {
  Nodes nodes;
  for (const config::Address& address : addresses) {
    nodes.push_back(std::make_unique<Node>(loop, address, NodeOptions{"source", kPatience}));
  }
  return nodes;
}

// A paused server holds a write back even from being queued. The transaction is never executed.
bool IsPaused(net::Loop& loop, const config::Address& address) {
  Node node(loop, address, {"source", kProbeTimeout});
  return node.Call({"MULTI"}).ok() && !node.Call({"PUBLISH", kOwnPrefix, ""}).ok() &&
         !node.connected();
}

Status Pause(const Nodes& servers, Millis duration) {
  for (const auto& server : servers) {
    KF_TRY(server->Call({"CLIENT", "PAUSE", resp::Decimal(duration.count()), "WRITE"}));
  }
  return {};
}

}  // namespace

SourcePause::SourcePause(net::Loop& loop, std::vector<config::Address> servers, bool shared)
    : loop_(loop),
      shared_(shared),
      addresses_(std::move(servers)),
      servers_(NodesAt(loop, addresses_)) {}

SourcePause::~SourcePause() {
  renewer_.reset();
  if (!begun_ || shared_) return;
  // On a loop of its own, since ours may have been stopped.
  net::Loop loop;
  for (const auto& server : NodesAt(loop, addresses_)) {
    if (const auto lifted = server->Call({"CLIENT", "UNPAUSE"}); !lifted.ok()) {
      log::Warn("{}; its pause ends by itself", lifted.status().message());
    }
  }
}

Result<bool> SourcePause::Possible() {
  for (const auto& server : servers_) {
    KF_ASSIGN(const resp::Info info, server->Info("server"));
    if (info.version() < resp::Version{6, 2}) return false;
    // A server that has the command refuses this timeout. Managed services may have taken it away.
    const auto tried = server->Call({"CLIENT", "PAUSE", "none", "WRITE"});
    if (!server->connected()) return tried.status();
    if (tried.status().message().find("ERR unknown") != std::string::npos) return false;
    shared_ = shared_ || IsPaused(loop_, server->address());
  }
  return true;
}

Status SourcePause::Begin() {
  begun_ = true;
  renewed_ = SteadyNow();
  KF_TRY(Pause(servers_, kLease));
  renewer_ = std::make_unique<net::Worker>("pause", [this](net::Loop& loop) {
    const Nodes servers = NodesAt(loop, addresses_);
    while (loop.Sleep(kBetweenRenewals).ok()) {
      const SteadyTime asked = SteadyNow();
      const Status paused = Pause(servers, kLease);
      if (Since(renewed_) >= kLease) lapsed_ = true;
      if (paused.ok()) renewed_ = asked;
    }
  });
  return {};
}

Status SourcePause::Extend(Millis duration) {
  // First, since a long pause that is shared cannot be taken back.
  if (lapsed_ || Since(renewed_) >= kLease)
    return Error(Code::kFailed, "the source's pause ran out");
  KF_TRY(Pause(servers_, duration));
  renewer_.reset();
  // The renewer has not noticed if the whole process stood still.
  if (lapsed_ || Since(renewed_) >= kLease)
    return Error(Code::kFailed, "the source's pause ran out");
  return {};
}

}  // namespace keyferry::migrate

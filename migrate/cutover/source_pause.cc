#include "migrate/cutover/source_pause.h"

#include "proxy/base/log.h"
#include "proxy/resp/writer.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kLease = std::chrono::seconds(3);
constexpr Millis kBetweenRenewals{500};
constexpr Millis kPatience = std::chrono::seconds(2);

using Nodes = std::vector<std::unique_ptr<Node>>;

Nodes NodesAt(net::Loop& loop, const std::vector<config::Address>& addresses) {
  Nodes nodes;
  for (const config::Address& address : addresses) {
    nodes.push_back(std::make_unique<Node>(loop, address, NodeOptions{"source", kPatience}));
  }
  return nodes;
}

Status Pause(const Nodes& masters, Millis duration) {
  for (const auto& master : masters) {
    KF_TRY(master->Call({"CLIENT", "PAUSE", resp::Decimal(duration.count()), "WRITE"}));
  }
  return {};
}

}  // namespace

SourcePause::SourcePause(net::Loop& loop, std::vector<config::Address> masters)
    : addresses_(std::move(masters)), masters_(NodesAt(loop, addresses_)) {}

SourcePause::~SourcePause() {
  renewer_.reset();
  if (!begun_) return;
  // On a loop of its own, since ours may have been stopped.
  net::Loop loop;
  for (const auto& master : NodesAt(loop, addresses_)) {
    if (const auto lifted = master->Call({"CLIENT", "UNPAUSE"}); !lifted.ok()) {
      log::Warn("{}; its pause ends by itself", lifted.status().message());
    }
  }
}

Result<bool> SourcePause::Possible() {
  for (const auto& master : masters_) {
    KF_ASSIGN(const resp::Info info, master->Info("server"));
    if (info.version() < resp::Version{6, 2}) return false;
  }
  return true;
}

Status SourcePause::Begin() {
  begun_ = true;
  const SteadyTime began = SteadyNow();
  KF_TRY(Pause(masters_, kLease));
  renewer_ = std::make_unique<net::Worker>("pause", [this, began](net::Loop& loop) {
    const Nodes masters = NodesAt(loop, addresses_);
    for (SteadyTime renewed = began; loop.Sleep(kBetweenRenewals).ok();) {
      const SteadyTime asked = SteadyNow();
      const Status paused = Pause(masters, kLease);
      if (Since(renewed) >= kLease) lapse_.Set(Error(Code::kFailed, "the source's pause ran out"));
      if (paused.ok()) renewed = asked;
    }
  });
  return {};
}

Status SourcePause::Extend(Millis duration) {
  KF_TRY(Pause(masters_, duration));
  renewer_.reset();
  return lapse_.Get();
}

}  // namespace keyferry::migrate

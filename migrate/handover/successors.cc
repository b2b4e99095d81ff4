#include "migrate/handover/successors.h"

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kReplicaTimeout = std::chrono::seconds(2);

bool HasSentinels(Node& master) {
  const auto listeners = master.Call({"PUBSUB", "NUMSUB", "__sentinel__:hello"});
  return listeners.ok() && (*listeners)[1].integer() > 0;
}

// An error if it could be promoted, but cannot be paused.
Result<bool> CanSucceed(Node& replica) {
  KF_ASSIGN(const resp::Info info, replica.Info("replication"));
  if (info.Text("role") != "slave" || info.Number("slave_priority") == 0) return false;
  KF_TRY(replica.Call({"CLIENT", "PAUSE", "0", "WRITE"}));
  return true;
}

}  // namespace

Status FindSuccessors(net::Loop& loop, const config::Address& master, bool watched,
                      Successors& successors) {
  const NodeOptions options{.role = "source", .timeout = kReplicaTimeout};
  Node node(loop, master, options);
  if (!watched && !HasSentinels(node)) return {};
  KF_ASSIGN(const resp::Info info, node.Info("replication"));
  for (int i = 0;; ++i) {
    const std::string line = fmt::format("slave{}", i);
    if (info.Text(line).empty()) return {};
    const uint16_t port = ParseInt<uint16_t>(info.Item(line, "port")).value_or(0);
    if (port == 0) continue;
    Node replica(loop, master.At({std::string(info.Item(line, "ip")), port}), options);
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
}

}  // namespace keyferry::migrate

#include "core/client/sentinel.h"

#include "core/base/text.h"
#include "core/client/node.h"

namespace keyferry {
namespace {

Result<config::HostPort> Ask(net::Loop& loop, const config::Address& sentinel,
                             std::string_view name) {
  KF_ASSIGN(const auto client, Node::Open(loop, sentinel, kSentinelTimeout));
  KF_ASSIGN(const Reply reply, client->Call({"SENTINEL", "get-master-addr-by-name", name}));
  const auto port = ParseInt<uint16_t>(reply[1].text());
  if (!port) return Error(Code::kFailed, "it knows no master named {}", Quote(name));
  return config::HostPort{std::string(reply[0].text()), *port};
}

}  // namespace

config::Address SentinelAt(const config::Address& address, const config::HostPort& node) {
  config::Address sentinel = address.At(node);
  sentinel.login = address.sentinel_login;
  sentinel.usage.reset();
  sentinel.client_name.clear();
  return sentinel;
}

Result<config::Address> LocateMaster(net::Loop& loop, const config::Address& address) {
  if (address.kind != config::Address::Kind::kSentinel) return address;
  Status failure(Code::kUsage, "the address names no sentinel");
  for (const config::HostPort& node : address.sentinels) {
    const Result<config::HostPort> master =
        Ask(loop, SentinelAt(address, node), address.master_name);
    if (master.ok()) return address.At(*master);
    const Status& status = master.status();
    if (status.Is(Code::kStopped)) return status;
    // An answer says more than another sentinel's silence.
    if (failure.Is(Code::kFailed)) continue;
    failure = status.As(status.temporary() ? Code::kRetry : Code::kFailed)
                  .In("sentinel " + node.ToString());
  }
  return failure;
}

}  // namespace keyferry

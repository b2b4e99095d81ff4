#include "proxy/serve_replicas/replica_server.h"

#include <map>
#include <set>

#include "config/parse_address.h"
#include "core/base/log.h"
#include "core/net/tls.h"
#include "proxy/serve_replicas/client_session.h"

namespace keyferry::serve {
namespace {

constexpr Millis kWatchPeriod{100};

struct Port {
  Port(const config::ListenOptions& options, std::unique_ptr<net::Listener> listener)
      : shard(options, listener->address().port),
        acceptor(std::move(listener),
                 {"serve", ReplicaServer::kMaxConnectionsPerPort,
                  "-ERR max number of clients reached\r\n"},
                 [this](net::Stream& stream) { Converse(shard, stream); }) {
    log::Info("serving replicas on {}", acceptor.address().ToString());
  }

  ServedShard shard;
  net::Acceptor acceptor;
};

Result<std::unique_ptr<net::Listener>> ListenAbove(const config::HostPort& first, size_t shard) {
  if (first.port + shard > UINT16_MAX) return Status(Code::kFailed, "the ports end at 65535");
  return net::Listener::OnTcp({first.host, static_cast<uint16_t>(first.port + shard)});
}

}  // namespace

Result<std::unique_ptr<ReplicaServer>> ReplicaServer::Open(const config::ListenOptions& options,
                                                           Feeds feeds) {
  if (options.tls.enabled) KF_TRY(net::TlsSession::ForServer(options.tls));
  const config::HostPort address = options.address.value_or(config::HostPort{});
  if (!config::IsLoopback(address.host) && options.password.empty()) {
    return Error(Code::kUsage, "{} would hand the whole data set to anyone; give it a password",
                 address.ToString());
  }
  KF_ASSIGN(auto first, net::Listener::OnTcp(address));
  return std::unique_ptr<ReplicaServer>(
      new ReplicaServer(options, std::move(feeds), std::move(first)));
}

ReplicaServer::ReplicaServer(config::ListenOptions options, Feeds feeds,
                             std::unique_ptr<net::Listener> first)
    : options_(std::move(options)),
      feeds_(std::move(feeds)),
      first_(std::move(first)),
      worker_("serve-ports", [this](net::Loop& loop) { Run(loop); }) {}

void ReplicaServer::Run(net::Loop& loop) {
  const config::HostPort first = first_->address();
  std::map<size_t, Port> ports;
  std::set<size_t> warned;
  ports.try_emplace(0, options_, std::move(first_));
  do {
    const std::vector<link::Feed*> feeds = feeds_();
    for (size_t i = 0; i < feeds.size(); ++i) {
      if (feeds[i] == nullptr) continue;
      if (!ports.contains(i)) {
        auto listener = ListenAbove(first, i);
        if (!listener.ok()) {
          if (warned.insert(i).second) {
            log::Warn("shard {} serves no replicas for now: {}", i, listener.status().message());
          }
          continue;
        }
        ports.try_emplace(i, options_, std::move(*listener));
      }
      ServedShard& shard = ports.at(i).shard;
      shard.feed = feeds[i];
      shard.Observe();
    }
  } while (loop.Sleep(kWatchPeriod).ok());
}

}  // namespace keyferry::serve

// The RESP ports, on which replicas are served from the AOF. Shard N has the first port plus N.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "core/net/listener.h"
#include "proxy/link/feed.h"

namespace keyferry::serve {

class ReplicaServer {
 public:
  static constexpr size_t kMaxConnectionsPerPort = 256;

  // The shards' feeds so far, in their order. Called from another thread. They outlive the server.
  using Feeds = std::function<std::vector<link::Feed*>()>;

  // Opens the first port now, and the others as their shards appear. `options.address` is set.
  static Result<std::unique_ptr<ReplicaServer>> Open(const config::ListenOptions& options,
                                                     Feeds feeds);

 private:
  ReplicaServer(config::ListenOptions options, Feeds feeds, std::unique_ptr<net::Listener> first);
  void Run(net::Loop& loop);

  const config::ListenOptions options_;
  const Feeds feeds_;
  std::unique_ptr<net::Listener> first_;
  net::Worker worker_;
};

}  // namespace keyferry::serve

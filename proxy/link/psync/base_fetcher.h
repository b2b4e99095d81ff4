// Takes a fresh base over a second link, on request or when the store wants its space back.
#pragma once

#include <functional>
#include <mutex>

#include "proxy/aof/rewrite.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

class BaseFetcher {
 public:
  // `resync` gives up an epoch, for when no snapshot can be joined to it.
  BaseFetcher(const FeedParts& feed, std::function<void(Epoch)> resync);

  // From any thread: waits for a rewrite that starts after the call.
  Status Request(net::Loop& loop);

 private:
  void Run(net::Loop& loop);
  Status RewriteOnce(net::Loop& loop);
  Result<std::unique_ptr<aof::Rewrite>> Fetch(net::Loop& loop, Epoch epoch);
  Status Join(net::Loop& loop, aof::Rewrite& rewrite);
  Status StartAfresh(net::Loop& loop, Epoch epoch);

  const FeedParts& feed_;
  std::function<void(Epoch)> resync_;
  net::Notifier finishes_;

  std::mutex mutex_;
  bool requested_ = false;
  uint64_t started_ = 0;
  uint64_t finished_ = 0;
  Status outcome_;

  net::Worker worker_;
};

}  // namespace keyferry::link

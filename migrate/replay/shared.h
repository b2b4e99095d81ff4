// What the shards of one sidecar have in common. Safe from any thread once they have started.
#pragma once

#include <memory>
#include <vector>

#include "config/options.h"
#include "migrate/expiry/target_clock.h"
#include "migrate/journal/folder.h"
#include "migrate/journal/ownership.h"
#include "migrate/journal/unsettled.h"
#include "migrate/replay/throttle.h"
#include "migrate/rivals/rivals.h"
#include "migrate/routing/selection.h"
#include "migrate/routing/servers.h"
#include "proxy/base/guarded.h"
#include "proxy/net/loop.h"

namespace keyferry::migrate {

inline constexpr std::string_view kProxyWarning =
    "the target is a proxy: transactions are not atomic, deadlines are not held, and lost, extra "
    "or "
    "earlier keys go unnoticed; run `keyferry verify` before the cutover";

struct Shared {
  Shared(io::FileSystem& files, config::Options given);

  // Each side is reached through the operator's address, or else a node that the folder knows.
  Result<std::unique_ptr<Servers>> ConnectSource(net::Loop& loop, size_t source,
                                                 Millis timeout = NodeOptions().timeout) const;
  Result<std::unique_ptr<Servers>> ConnectTarget(net::Loop& loop, NodeOptions node = {}) const;
  // Records the migrations that have left a checkpoint on the target unseen. Says whether any has.
  Result<bool> NoticeOtherCheckpoints(Servers& target);

  // Tells a shard's bookkeeping and connections from any other's.
  [[nodiscard]] std::string ShardName(size_t shard) const;

  const config::Options options;
  const std::vector<config::Address> sources;
  const Selection selection;
  Folder folder;
  Unsettled unsettled{folder};
  Throttle throttle{options.rate};
  TargetClock target_clock;
  Ownership ownership{folder, selection, !options.target_proxy.empty()};
  Rivals rivals{folder, ownership, unsettled, options.selection};
  // For --existing flush: the shards whose snapshots are ready, and the right to do the flush.
  Guarded<std::set<size_t>> rehearsed;
  std::mutex flushing;
  net::Notifier progress;  // Of any shard, or of the watch on them.
};

}  // namespace keyferry::migrate

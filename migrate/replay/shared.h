// What the shards of one sidecar have in common. Safe from any thread once they have started.
#pragma once

#include <memory>
#include <vector>

#include "config/options.h"
#include "migrate/expiry/target_clock.h"
#include "migrate/journal/folder.h"
#include "migrate/journal/foreign_keys.h"
#include "migrate/journal/unsettled.h"
#include "migrate/replay/throttle.h"
#include "migrate/routing/selection.h"
#include "migrate/routing/servers.h"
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
  // Tells a shard's bookkeeping and connections from any other's.
  [[nodiscard]] std::string ShardName(size_t shard) const;
  // Fails if another folder's migration is doing `job` on that target: each write would land twice.
  Status CheckNoRival(Servers& target, const std::string& job) const;
  // Whether everything on the target came from one shard, so that its flushes can pass as they are.
  [[nodiscard]] bool OwnsTarget() const;

  const config::Options options;
  const std::vector<config::Address> sources;
  const Selection selection;
  Folder folder;
  Unsettled unsettled{folder};
  Throttle throttle{options.rate};
  TargetClock target_clock;
  std::unique_ptr<ForeignKeys> foreign_keys;  // Null if the target began empty.
  net::Notifier progress;                     // Of any shard, or of the watch on them.
};

}  // namespace keyferry::migrate

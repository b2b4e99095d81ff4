// How a leg after a switch begins, with a target that has the data already.
#pragma once

#include "migrate/handover/switch_record.h"
#include "migrate/reconcile/watch/watches.h"

namespace keyferry::migrate {

struct LegParts {
  const config::Options& options;
  Journal& journal;
  const Endpoints& endpoints;
  Shards& shards;
  Watches& watches;
};

// Before the pause: records the leg, and has its links take up the stream with no snapshot.
// `before` is the record of the leg that is to end.
Status AttachLeg(net::Loop& loop, const LegParts& leg, const FolderRecord& before);
// Where each shard's source is now.
Result<std::vector<SwitchRecord::Start>> ReadStarts(net::Loop& loop, const Shards& shards);

// After the switch: takes over the deadlines that the leg in `earlier_dir` knew of, and has the
// replays begin at `starts`. It waits for the target, and can be repeated.
Status TakeOver(net::Loop& loop, const LegParts& leg,
                const std::vector<SwitchRecord::Start>& starts, const std::string& earlier_dir);

}  // namespace keyferry::migrate

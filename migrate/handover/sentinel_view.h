// What the Sentinels of one side make of its master. A failover that has begun goes on even when
// the master answers again, and drops the writes that the master takes meanwhile.
#pragma once

#include <vector>

#include "core/client/node.h"
#include "migrate/report/finding.h"

namespace keyferry::migrate {

// Belongs to its loop's thread. For an address that is no Sentinel's, it can only warn.
class SentinelView {
 public:
  SentinelView(net::Loop& loop, const config::Address& side);

  // Notes the master, and whether a pause could set off a failover. A Sentinel that does not answer
  // now is not asked again, so that it cannot hold up a pause.
  Status Assess(bool will_be_paused, check::FindingList& findings);
  // kRetry while a Sentinel doubts that master, and kFailed once none names it.
  Status CheckSettled();
  Status AwaitSettled(SteadyTime give_up);

 private:
  net::Loop& loop_;
  const config::Address side_;
  std::vector<Node> sentinels_;
  config::HostPort master_;
};

}  // namespace keyferry::migrate

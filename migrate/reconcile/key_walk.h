// Walks the keys of both sides, has a checker compare them, and lets it mend what differs. Verify
// and the sweep are both this walk. It takes several masters at once.
#pragma once

#include "core/net/fan_out.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/deployments.h"

namespace keyferry::migrate {

class KeyWalk {
 public:
  struct Plan {
    WalkLimits limits;
    // Is called once for each master, on the thread that walks it.
    std::function<std::unique_ptr<Checker>(Deployments&, Checker::Found)> make_checker;
    size_t step = SIZE_MAX;  // The most keys that are checked at once.
    // These two are called on the walk's own thread, and may be empty. The second is told of keys
    // that have been dealt with, and gives the time at which to go on.
    Checker::Found found;
    std::function<SteadyTime(size_t keys, bool of_source)> on_keys;
  };

  // How to treat the keys that only the target has.
  struct Strays {
    // With a migration, only those that are ours are checked.
    const Journal* journal = nullptr;
    Shards* shards = nullptr;
    Ownership::Cause cause = Ownership::Cause::kMigration;
    // Without one, all are, but those in these databases of the target are only reported.
    std::set<Db> spared_dbs;
    // Whether the target's other keys are checked too.
    bool check_the_rest = false;
  };

  KeyWalk(Deployments& sides, Plan plan) : sides_(sides), plan_(std::move(plan)) {}

  Status CheckSources();
  // Gives the number of strays that were left alone.
  Result<uint64_t> CheckTarget(const Strays& strays);

 private:
  // What walks one master.
  struct Lane {
    net::FanOut& fan_out;
    Deployments& sides;
    const WalkLimits& limits;
    Checker::Found found;
    std::unique_ptr<Checker> checker;
  };

  Status ForEachPart(const std::vector<WalkLimits>& parts,
                     const std::function<Status(Lane&)>& walk);
  Status InSteps(Lane& lane, KeyList& list, bool of_source, const KeyListVisitor& visit);

  Deployments& sides_;
  Plan plan_;
  Guarded<Status> failure_;  // The first, which ends the other lanes too.
};

}  // namespace keyferry::migrate

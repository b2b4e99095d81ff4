#include "migrate/reconcile/sweep.h"

#include <set>

#include "migrate/reconcile/catch_up.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/key_walk.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kSweepStartTimeout = std::chrono::seconds(10);

}  // namespace

Status Sweep(net::Loop& loop, Journal& journal, const Endpoints& endpoints, Shards& shards,
             const SlotSet& slots, const Checker::Found& on_difference) {
  const SteadyTime give_up = SteadyNow() + kSweepStartTimeout;
  KF_TRY(ReachSource(loop, shards, Upstream::kSource, give_up));
  KF_TRY(SettleDoubts(loop, shards, Excused::kBulky, give_up));
  std::set<size_t> sources;
  for (Shard* shard : shards.active()) {
    if (!sources.insert(shard->source).second) continue;
    CopyFunctionsRequest request;
    KF_TRY(shard->requests.Ask(loop, kSweepStartTimeout, &request));
  }
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop, endpoints, journal.selection));
  KeyWalk walk(sides, {.limits = {slots},
                       .make_checker =
                           [&](Deployments& lane, Checker::Found found) {
                             return MakeExactChecker(lane, shards, Purpose::kSweep,
                                                     std::move(found));
                           },
                       .found = on_difference});
  KF_TRY(walk.CheckSources());
  // The walk of the sources does not meet a key that is created after it, and the stream has built
  // that on whatever the target had. So those that a source has are checked again.
  return walk.CheckTarget({.journal = &journal, .shards = &shards, .check_the_rest = true})
      .status();
}

}  // namespace keyferry::migrate

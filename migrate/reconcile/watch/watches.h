// The chores that run beside the shards, and what they have found.
#pragma once

#include "config/options.h"
#include "core/net/periodic_task.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/expiry/target_clock.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/reconcile/catch_up.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/count_check.h"
#include "migrate/reconcile/watch/target_watch.h"

namespace keyferry::migrate {

// Safe from any thread, but for Start and Stop.
class Watches {
 public:
  Watches(const config::Options& options, Journal& journal, const Endpoints& endpoints,
          Rivals& rivals, TargetClock& target_clock, Shards& shards)
      : options_(options),
        journal_(journal),
        endpoints_(endpoints),
        rivals_(rivals),
        target_clock_(target_clock),
        shards_(shards) {}
  ~Watches() { Stop(); }

  // Puts our claim on both sides, as far as they can be reached, and fails if there is a rival.
  Status Claim(net::Loop& loop);
  // For a first look, before Start.
  TargetWatch NewTargetWatch(net::Loop& loop) {
    return {loop, journal_, endpoints_, target_clock_, shards_, target_facts};
  }
  void Start();
  void Stop();

  // Has both sides looked at afresh, until both are well.
  Status LookAfresh(net::Loop& loop, SteadyTime give_up);
  // Until all that the source has written by now is on the target, repairs and sweeps included.
  Status CatchUp(net::Loop& loop, SteadyTime give_up, Excused excused = Excused::kNone);
  // Has the key counts compared afresh, if that can be done in time.
  Status Recount(net::Loop& loop, SteadyTime give_up);

  // What is in the way of being in sync, apart from the shards' own lag and from a difference.
  Status Obstacle() const;
  // The target is known to differ, and only `verify --repair` mends that.
  Status KnownDifference() const;
  // Chores that fail, although the copy is not held up by them.
  [[nodiscard]] std::vector<std::string> Troubles() const;
  // A fault that will not pass.
  Status Failure() const;

  Checker::Found on_swept_difference;  // Set before Start, or not at all.
  Guarded<Status> first_contact;       // What a migration waits for before it starts.
  Guarded<TargetFacts> target_facts;
  Guarded<CountCheckResult> count_check;

 private:
  Status SweepPending(net::Loop& loop);
  Status Tidy(net::Loop& loop);

  const config::Options& options_;
  Journal& journal_;
  const Endpoints& endpoints_;
  Rivals& rivals_;
  TargetClock& target_clock_;
  Shards& shards_;
  net::PeriodicTask claims_;
  net::PeriodicTask source_;
  net::PeriodicTask target_;
  net::PeriodicTask count_check_;
  net::PeriodicTask sweeper_;
  net::PeriodicTask tidier_;
};

}  // namespace keyferry::migrate

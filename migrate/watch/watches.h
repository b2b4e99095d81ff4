// The chores that run beside the shards, and what they have found.
#pragma once

#include "migrate/watch/audit.h"
#include "migrate/watch/poller.h"
#include "migrate/watch/target_watch.h"

namespace keyferry::migrate {

// Safe from any thread, but for Start and Stop.
class Watches {
 public:
  Watches(Shared& shared, Shards& shards) : shared_(shared), shards_(shards) {}
  ~Watches() { Stop(); }

  // Puts our claim on both sides, as far as they can be reached, and fails if there is a rival.
  Status Claim(net::Loop& loop);
  void Start();
  void Stop();

  // Has both sides looked at afresh, until both are well.
  Status LookAfresh(net::Loop& loop, SteadyTime give_up);
  // Until all that the source has written by now is on the target, repairs and sweeps included.
  Status CatchUp(net::Loop& loop, SteadyTime give_up);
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

  Guarded<Status> first_contact;  // What a migration waits for before it starts.
  Guarded<TargetFacts> target_facts;
  Guarded<AuditFacts> audit_facts;

 private:
  Status SweepIfDue(net::Loop& loop);
  Status Tidy(net::Loop& loop);

  Shared& shared_;
  Shards& shards_;
  Poller claims_;
  Poller source_;
  Poller target_;
  Poller audit_;
  Poller sweeper_;
  Poller janitor_;
};

}  // namespace keyferry::migrate

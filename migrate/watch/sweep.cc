#include "migrate/watch/sweep.h"

#include <map>
#include <set>

#include "migrate/replay/session.h"
#include "migrate/shards/barrier.h"
#include "migrate/verify/checker.h"
#include "migrate/verify/strays.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kCatchUpPatience = std::chrono::seconds(10);

}  // namespace

Status Sweep(net::Loop& loop, Shared& shared, Shards& shards, const SlotSet& slots) {
  const SteadyTime give_up = SteadyNow() + kCatchUpPatience;
  KF_TRY(ReachSource(loop, shared, shards, Upstream::kSource, give_up));
  KF_TRY(SettleDoubts(loop, shared, shards, give_up));
  std::set<size_t> sources;
  for (Shard* shard : shards.active()) {
    if (!sources.insert(shard->source).second) continue;
    KF_TRY(shard->replayer->mailbox().Run(
        loop, kCatchUpPatience, [](Session& session) { return session.source().CopyFunctions(); }));
  }
  KF_ASSIGN(Sides sides, Sides::Connect(loop, shared));
  const auto checker = MakeExactChecker(loop, sides, shards, Purpose::kSweep,
                                        [](Db, const std::string&, const Mismatch&, bool) {});
  const Sides::Visitor check = [&](size_t source, KeyList& list) {
    return checker->Check(source, std::move(list));
  };
  KF_TRY(sides.WalkSources({slots}, check));
  StraySorter remover(loop, shared, shards, *checker, Ownership::Cause::kMigration);
  KF_TRY(sides.WalkTarget({slots}, [&](KeyList& list) -> Status {
    // The walk of the sources does not meet a key that is created after it, and the stream has
    // built that on whatever the target had. So those that a source has are checked again.
    KF_ASSIGN(KeyList strays, sides.Strays(std::move(list), check));
    return remover.Add(std::move(strays));
  }));
  return remover.Finish();
}

}  // namespace keyferry::migrate

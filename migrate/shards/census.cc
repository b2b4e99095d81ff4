#include "migrate/shards/census.h"

#include "migrate/replay/session.h"

namespace keyferry::migrate {
namespace {

// No real deadline passes on the target within this time of the guard's last round.
constexpr Millis kGuardedFor = Deadlines::kHoldWithin - 2 * TimeIndex::kNarrowest;

}  // namespace

KeyCounts Census::total() const {
  KeyCounts sum;
  for (const auto& [db, counts] : databases) {
    sum.source += counts.source;
    sum.target += counts.target;
  }
  return sum;
}

uint64_t Census::missing() const {
  uint64_t sum = 0;
  for (const auto& [db, counts] : databases)
    sum += counts.source - std::min(counts.source, counts.target);
  return sum;
}

uint64_t Census::surplus() const { return total().target + missing() - total().source; }

Standstill::Standstill(net::Loop& loop, const Shards& shards) : loop_(loop) {
  for (Shard* shard : shards.active()) turns_.emplace_back(shard->replayer->mailbox());
}

Status Standstill::ForEach(Millis patience, const Job& job) {
  for (Mailbox::Turn& turn : turns_) KF_TRY(turn.Run(loop_, patience, job));
  return {};
}

Status Standstill::HoldDue(Session& session) { return session.GuardDeadlines(); }

Result<Census> Standstill::Count(Shared& shared, Servers& target, Millis patience,
                                 const Job& then) {
  Census census{.comparable = !shared.selection.filters_keys() &&
                              !shared.options.skip_unsupported && !target.proxy()};
  std::optional<SteadyTime> first_guarded;
  KF_TRY(ForEach(patience, [&](Session& session) -> Status {
    // A scan's offsets stand for no one moment, so its counts compare only while nothing changes.
    std::optional<StreamPoint> before;
    if (shared.options.link.mode == config::Mode::kScan) {
      KF_ASSIGN(before, session.shard().feed.ReadSourceOffset(session.loop(), kGuardedFor));
    }
    KF_ASSIGN(const auto counts, session.source().CountKeys());
    census.comparable &= !before || *before == session.follower().sent();
    for (const auto& [db, count] : counts) {
      if (const auto mapped = shared.selection.TargetDb(db))
        census.databases[*mapped].source += count;
    }
    if (!first_guarded && !session.shard().deadlines.empty()) first_guarded = SteadyNow();
    KF_TRY(then(session));
    census.comparable &= !session.shard().doubts.any_of_value();
    return {};
  }));
  KF_TRY(target.CheckIdle());
  KF_TRY(target.Refresh(false));
  KF_ASSIGN(const auto counts, CountKeys(target));
  for (const auto& [db, count] : counts) {
    if (!shared.selection.SourceDbs(db).empty()) census.databases[db].target = count;
  }
  census.comparable &=
      !shared.unsettled.any() && (!first_guarded || Since(*first_guarded) < kGuardedFor);
  return census;
}

}  // namespace keyferry::migrate

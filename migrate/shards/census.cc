#include "migrate/shards/census.h"

#include "migrate/replay/session.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kOffsetPatience{700};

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
  Census census;
  const auto rule_out = [&](bool applies, const char* why) {
    if (applies && census.comparable()) census.why_incomparable = why;
  };
  rule_out(target.proxy(), "a proxy cannot count its keys");
  rule_out(shared.selection.filters_keys(), "only some keys are carried, or the target is shared");
  rule_out(shared.options.skip_unsupported, "--skip-unsupported may have left keys out");
  const Db databases = shared.folder.Get(&FolderRecord::target_databases);
  std::map<Db, uint64_t> checkpoints;
  KF_TRY(ForEach(patience, [&](Session& session) -> Status {
    // A scan's offsets stand for no one moment, so its counts compare only while nothing changes.
    std::optional<StreamPoint> before;
    if (shared.options.link.mode == config::Mode::kScan) {
      KF_ASSIGN(before, session.shard().feed.ReadSourceOffset(session.loop(), kOffsetPatience));
    }
    KF_ASSIGN(const auto counts, session.source().CountKeys());
    rule_out(before && *before != session.follower().sent(),
             "with --mode scan, counts compare only while nothing is written");
    for (const auto& [db, count] : counts) {
      const auto mapped = shared.selection.TargetDb(db);
      if (!mapped) continue;
      census.databases[*mapped].source += count;
      if (*mapped < databases) KF_TRY(session.shard().UseDb(db));
    }
    KF_TRY(then(session));
    if (const auto db = session.applier().checkpoint_db()) ++checkpoints[*db];
    rule_out(session.shard().doubts.any_of_value(), "keys are in doubt");
    return {};
  }));
  KF_TRY(target.CheckIdle());
  KF_TRY(target.Refresh(false));
  KF_ASSIGN(const auto counts, CountKeys(target, checkpoints));
  for (const auto& [db, count] : counts) {
    if (!shared.selection.SourceDbs(db).empty()) census.databases[db].target = count;
  }
  rule_out(shared.unsettled.any(), "keys are being checked against the source");
  if (!census.comparable() || census.missing() == 0) return census;
  KF_TRY(ForEach(patience, [&](Session& session) {
    rule_out(session.shard().deadlines.Overdue(),
             "counting took so long that keys may have expired on the target meanwhile");
    return Status();
  }));
  return census;
}

}  // namespace keyferry::migrate

#include "migrate/reconcile/key_counts.h"

namespace keyferry::migrate {
DbCounts KeyCounts::total() const {
  DbCounts sum;
  for (const auto& [db, counts] : databases) {
    sum.source += counts.source;
    sum.target += counts.target;
  }
  return sum;
}

uint64_t KeyCounts::missing() const {
  uint64_t sum = 0;
  for (const auto& [db, counts] : databases)
    sum += counts.source - std::min(counts.source, counts.target);
  return sum;
}

uint64_t KeyCounts::surplus() const { return total().target + missing() - total().source; }

ReplayBarrier::ReplayBarrier(net::Loop& loop, const Shards& shards)
    : shards_(shards.active()), fan_out_(loop, shards_.size()) {
  for (Shard* shard : shards_) turns_.emplace_back(shard->requests);
}

Result<KeyCounts> ReplayBarrier::Count(const Journal& journal, RedisClient& target, Millis timeout,
                                       CountKeysRequest::Then then) {
  const Selection& selection = journal.selection;
  KeyCounts result;
  const auto rule_out = [&](bool applies, const char* why) {
    if (applies && result.comparable()) result.why_incomparable = why;
  };
  rule_out(target.proxy(), "a proxy cannot count its keys");
  rule_out(selection.filters_keys(), "only some keys are carried, or the target is shared");
  rule_out(shards_.front()->state->skips_unsupported, "--skip-unsupported may have left keys out");

  std::vector<CountKeysRequest> counted(shards_.size(), {then, SteadyNow() + timeout});
  KF_TRY(Ask(timeout, counted));
  std::map<Db, uint64_t> checkpoints;
  for (const CountKeysRequest& shard : counted) {
    rule_out(!shard.exact, "with --mode scan, counts compare only while nothing is written");
    rule_out(shard.in_doubt, "keys are in doubt");
    if (shard.checkpoint_db) ++checkpoints[*shard.checkpoint_db];
    for (const auto& [db, count] : shard.counts) {
      if (const auto mapped = selection.TargetDb(db)) result.databases[*mapped].source += count;
    }
  }
  KF_TRY(target.CheckIdle());
  KF_TRY(target.Refresh(false));
  KF_ASSIGN(const auto counts, CountKeys(target, checkpoints));
  for (const auto& [db, count] : counts) {
    if (!selection.SourceDbs(db).empty()) result.databases[db].target = count;
  }
  rule_out(journal.pending_sweep.any(), "keys are being checked against the source");
  if (!result.comparable() || result.missing() == 0) return result;

  std::vector<ExplainShortfallRequest> explained;
  for (CountKeysRequest& shard : counted) {
    std::erase_if(shard.counts, [&](const auto& entry) {
      const auto mapped = selection.TargetDb(entry.first);
      return !mapped || result.databases[*mapped].target >= result.databases[*mapped].source;
    });
    explained.push_back({std::move(shard.counts)});
  }
  KF_TRY(Ask(timeout, explained));
  for (const ExplainShortfallRequest& shard : explained) {
    rule_out(shard.overdue,
             "counting took so long that keys may have expired on the target meanwhile");
    for (const auto& [db, count] : shard.bookkeeping) {
      uint64_t& source = result.databases[selection.Mapped(db)].source;
      source -= std::min(source, count);
    }
  }
  return result;
}

}  // namespace keyferry::migrate

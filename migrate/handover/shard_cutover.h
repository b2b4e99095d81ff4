// The steps of a cutover, as they are taken on a running migration's shards.
#pragma once

#include "migrate/handover/cutover.h"
#include "migrate/reconcile/watch/watches.h"

namespace keyferry::migrate {

class ShardCutover final : public CutoverSteps {
 public:
  ShardCutover(net::Loop& loop, Journal& journal, const Endpoints& endpoints, const Rivals& rivals,
               Shards& shards, Watches& watches, std::function<Report()> report)
      : loop_(loop),
        journal_(journal),
        endpoints_(endpoints),
        rivals_(rivals),
        shards_(shards),
        watches_(watches),
        report_(std::move(report)) {}
  ~ShardCutover() override;

  Report report() override { return report_(); }
  Activity activity() override;
  Status Obstacle() override { return watches_.Obstacle(); }
  Status LookAfresh(SteadyTime give_up) override { return watches_.LookAfresh(loop_, give_up); }
  Status CatchUp(SteadyTime give_up, Excused excused) override;
  Status ReachMasters(SteadyTime give_up) override;
  Status Recount(SteadyTime give_up) override { return watches_.Recount(loop_, give_up); }
  Result<Source> Prepare() override;
  Status CopyAllEntriesRead() override;
  Result<KeyCounts> Count(CountKeysRequest::Then then, Millis timeout) override;
  Status CopyLatestEntriesRead() override;
  Result<ReleaseCounts> ReleaseDeadlines() override;
  Status Undo() override;
  Status Commit() override;
  Status Finish() override;
  Status RecordFinished() override;

 private:
  ReplayBarrier& barrier() { return barrier_ ? *barrier_ : barrier_.emplace(loop_, shards_); }
  Status CopyEntriesReadOf(const KeyList& streams);
  Result<ReleaseCounts> ReleaseWithoutIndex();

  net::Loop& loop_;
  Journal& journal_;
  const Endpoints& endpoints_;
  const Rivals& rivals_;
  Shards& shards_;
  Watches& watches_;
  std::function<Report()> report_;
  std::unique_ptr<RedisClient> target_;
  std::optional<ReplayBarrier> barrier_;
};

// Undoes the release of a cutover that did not go through.
Status HoldAgain(Journal& journal);
// For a cutover that went through, but did not get as far as tidying up.
Status FinishCutover(net::Loop& loop, Journal& journal, const Endpoints& endpoints, Shards& shards);

}  // namespace keyferry::migrate

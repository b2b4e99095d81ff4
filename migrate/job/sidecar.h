// A running migration, or a proxy where there is no target: a pipeline for each source shard.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/handover/cutover.h"
#include "migrate/handover/way_back.h"
#include "migrate/preflight/takeover.h"
#include "migrate/report/cutover_outcome.h"
#include "migrate/report/status_report.h"
#include "migrate/report/verify_findings.h"
#include "proxy/link/feed.h"

namespace keyferry::migrate {

// How a leg after a switch differs from a first copy.
struct LaterLeg {
  // Is called once the links run, and before anything is written to the target.
  std::function<Status(net::Loop&, const LegParts&)> begin;
  Checker::Found on_swept_difference;
};

// Safe from any thread; a call waits on the loop that it is given, and stopping that loop ends it.
class Sidecar {
 public:
  // The caller holds the lock on the data folder. `options.source` is set.
  Sidecar(io::FileSystem& files, config::Options options, SnapshotTurns& turns,
          std::optional<LaterLeg> later = {});
  ~Sidecar();

  // Does the job until the cutover (ok), a stop of `loop` (ok, after tidying up) or a failure.
  Status Run(net::Loop& loop);

  [[nodiscard]] Report report() const;
  // Returns once all that the source had written at the call is on the target; else kTimeout.
  Status WaitInSync(net::Loop& loop, Millis timeout);
  Result<Findings> Verify(net::Loop& loop, const config::VerifyOptions& options,
                          const VerifyObserver& observer);
  // The hook is the caller's to run, once this has succeeded.
  Result<CutoverOutcome> Cutover(net::Loop& loop, const config::CutoverOptions& options,
                                 const CutoverProgress& progress,
                                 const CutoverConsent& consent = {},
                                 SwitchSteps* switching = nullptr,
                                 const CutoverConsent& decision = {});
  // As a cutover does, but with no pause and whatever the lag: the target is to serve nobody.
  Status LetGo(net::Loop& loop);
  // Has Run return as after a cutover.
  void End();
  // For a switch, once Run has begun; or for a later leg before that.
  [[nodiscard]] LegParts parts() const;
  [[nodiscard]] CopyFacts facts() const;
  Status AwaitStart(net::Loop& loop, Millis timeout);
  Status Rewrite(net::Loop& loop);
  // Follows every shard of the source that has been reset.
  Status AcceptReset();
  // Changes the limits that are given.
  Status Limit(const config::RateOptions& rate);
  // Empty until the source has been reached. They live as long as the sidecar.
  [[nodiscard]] std::vector<link::Feed*> feeds() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace keyferry::migrate

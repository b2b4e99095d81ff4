// A running migration, or a proxy where there is no target: a pipeline for each source shard.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/report/cutover_outcome.h"
#include "migrate/report/status_report.h"
#include "migrate/report/verify_findings.h"
#include "proxy/link/feed.h"

namespace keyferry::migrate {

// Safe from any thread; a call waits on the loop that it is given, and stopping that loop ends it.
class Sidecar {
 public:
  // The caller holds the lock on the data folder. `options.source` is set.
  Sidecar(io::FileSystem& files, config::Options options);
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
                                 const CutoverConsent& consent = {});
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

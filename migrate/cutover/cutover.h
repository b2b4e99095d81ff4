// Hands the target over to the application.
#pragma once

#include "migrate/outcome/cutover.h"
#include "migrate/outcome/report.h"
#include "migrate/watch/watches.h"

namespace keyferry::migrate {

struct CutoverRequest {
  const config::CutoverOptions& options;
  const CutoverProgress& progress;
  const CutoverConsent& consent;
  std::function<Report()> report;
};

// After an error the source takes writes again and the migration runs on. After success the
// replays have ended, and the folder says so.
Result<CutoverOutcome> RunCutover(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches,
                                  const CutoverRequest& request);

// Undoes the release of a cutover that did not go through.
Status HoldAgain(Shared& shared);
// For a cutover that went through, but did not get as far as tidying up.
Status FinishCutover(net::Loop& loop, Shared& shared, Shards& shards);

}  // namespace keyferry::migrate

// Several sidecars, each with a share of the work, seen as one.
#pragma once

#include <string>
#include <vector>

#include "cli/control/whereabouts.h"
#include "core/base/status.h"
#include "migrate/report/status_report.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::cli {

struct SidecarReport {
  control::Whereabouts place;
  migrate::Report report;
  Status silence;      // Why there is no report.
  bool ended = false;  // The report is the one that it left in its folder.
};

// As far as the slowest, and unknown where any is. `parts` is not empty. If any runs pairs, the
// result has the pairs of all.
migrate::Report MergeReports(const std::vector<SidecarReport>& parts);
// Each pair by itself, in the order of its table. A sidecar without pairs counts as one.
std::vector<SidecarReport> SplitIntoPairs(const std::vector<SidecarReport>& parts);
// The report of a process that runs these.
migrate::Report SumUpPairs(std::vector<migrate::Report> pairs);
// Whether `only` is empty, or has a glob that matches.
bool IsChosen(const std::vector<std::string>& only, const std::string& name);
// The lower, the more it needs attention.
int Urgency(const migrate::Report& report);

void MergeFindings(migrate::Findings& whole, const migrate::Findings& part);

}  // namespace keyferry::cli

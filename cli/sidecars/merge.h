// Several sidecars, each with a share of the work, seen as one.
#pragma once

#include <string>
#include <vector>

#include "migrate/report/status_report.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::cli {

struct FolderReport {
  std::string dir;
  migrate::Report report;
};

// As far as the slowest, and unknown where any is. `parts` is not empty.
migrate::Report MergeReports(const std::vector<FolderReport>& parts);
void MergeFindings(migrate::Findings& whole, const migrate::Findings& part);

}  // namespace keyferry::cli

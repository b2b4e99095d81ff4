// Judgements on what the survey has seen. None asks a server anything.
#pragma once

#include "config/options.h"
#include "migrate/preflight/checks/survey.h"
#include "migrate/report/finding.h"
#include "migrate/report/plan.h"

namespace keyferry::migrate::check {

struct Facts {
  const config::Options& options;
  Masters sources;  // None for a file.
  Masters targets;
};

// Whether the target suits the source.
void JudgeTargetState(const Facts& facts, FindingList& findings);
void JudgeVersions(const Facts& facts, FindingList& findings);
void JudgeModules(const Facts& facts, FindingList& findings);
void JudgeEviction(const Facts& facts, FindingList& findings);
void JudgeClocks(const Facts& facts, FindingList& findings);

// Whether the source can be followed with --mode scan.
void JudgeScanning(const Facts& facts, FindingList& findings);

// Whether each place that the data passes is large enough.
void JudgeMemory(const Facts& facts, FindingList& findings);
void JudgeDisk(const Facts& facts, FindingList& findings);
void JudgeBuffers(const Facts& facts, FindingList& findings);

// Nothing if a master of the source withholds its figures.
std::optional<Plan> MakePlan(const Facts& facts);

}  // namespace keyferry::migrate::check

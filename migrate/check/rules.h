// Judgements on what the survey has found. None asks a server anything.
#pragma once

#include "config/options.h"
#include "migrate/check/finding.h"
#include "migrate/check/survey.h"

namespace keyferry::migrate::check {

struct Facts {
  const config::Options& options;
  Masters sources;  // None for a file.
  Masters targets;
};

// fit.cc: whether the target suits the source.
void JudgeTargetState(const Facts& facts, Findings& findings);
void JudgeVersions(const Facts& facts, Findings& findings);
void JudgeModules(const Facts& facts, Findings& findings);
void JudgeEviction(const Facts& facts, Findings& findings);
void JudgeClocks(const Facts& facts, Findings& findings);

// scanning.cc
void JudgeScanning(const Facts& facts, Findings& findings);

// room.cc: whether each place that the data passes is large enough.
void JudgeMemory(const Facts& facts, Findings& findings);
void JudgeDisk(const Facts& facts, Findings& findings);
void JudgeBuffers(const Facts& facts, Findings& findings);

}  // namespace keyferry::migrate::check

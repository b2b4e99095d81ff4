// What would go wrong in a migration, found before anything is written.
#pragma once

#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/report/finding.h"
#include "migrate/report/plan.h"

namespace keyferry::migrate::check {

struct Outcome {
  std::string source;  // Address and product, for people.
  std::string target;
  FindingList findings;  // The gravest first.
  std::optional<Plan> plan;
  bool complete = true;  // False if a side could not be reached, which is then among the findings.
};

// `options` are those of the migration. Takes about a second, to measure the write rate.
Result<Outcome> Check(net::Loop& loop, const config::Options& options);

}  // namespace keyferry::migrate::check

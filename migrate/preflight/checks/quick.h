// The part of `keyferry check` that runs before each new migration.
#pragma once

#include "migrate/reconcile/deployments.h"

namespace keyferry::migrate::check {

// Logs what may go wrong. It takes a few round trips to each master, and stops nothing.
void WarnOfFindings(Deployments& sides, const config::Options& options);

}  // namespace keyferry::migrate::check

// Bringing a joint cutover that was cut short to its end, in the way that its decider recorded.
#pragma once

#include "cli/sidecars/joint_cutover.h"

namespace keyferry::cli {

// Whether any of them still waits for word of one.
bool IsUnsettled(const std::vector<SidecarReport>& sidecars);

// Completes it everywhere, or undoes it everywhere and gives nothing.
Result<std::optional<DecidedCutover>> Settle(net::Loop& loop, std::vector<SidecarReport> sidecars,
                                             const config::CutoverOptions& options);

// Lets their processes end, once each is known to have cut over.
void Dismiss(net::Loop& loop, const std::vector<SidecarReport>& sidecars,
             const std::string& joint_id);

}  // namespace keyferry::cli

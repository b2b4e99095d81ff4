// One address of a survey: what is there, and which other servers it leads to.
#pragma once

#include <functional>

#include "migrate/lag/inspection.h"

namespace keyferry::lag {

// A replica that was heard of elsewhere, to be reported if its master does not list it.
struct Stray {
  config::HostPort master;
  ReplicaReport replica;
  // Then any replica that the master lists may be this one, under another address.
  bool believes_attached = false;
};

struct Visit {
  config::Address address;
  bool given = false;  // By the operator, rather than found.

  // Nothing where the address only leads elsewhere, as a sentinel's does.
  std::optional<MasterReport> report;
  std::string run_id;
  std::vector<Stray> strays;
};

// Fills in `visit`. Masters that it learns of go to `found` at once, before any watching.
void PayVisit(net::Loop& loop, Visit& visit, const InspectOptions& options,
              MasterTimeline& timeline, const std::function<void(const config::Address&)>& found);

}  // namespace keyferry::lag

// A fleet's report for people and for programs.
#pragma once

#include <string>

#include "migrate/lag/fleet_report.h"

namespace keyferry::cli {

// "540 masters, 540 replicas: 1 stalled, 539 ok".
std::string FleetSummary(const lag::FleetReport& report);
// A row for each replica, problems first, then advice and the summary.
std::string FleetToTable(const lag::FleetReport& report);
// One line, without its end.
std::string FleetToJson(const lag::FleetReport& report);

}  // namespace keyferry::cli

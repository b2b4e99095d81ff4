#pragma once

#include <string>

#include "migrate/report/status_report.h"

namespace keyferry::cli {

// What `status` shows a person: the whole, then a row for each shard.
std::string ReportToText(const migrate::Report& report, WallTime now);

}  // namespace keyferry::cli

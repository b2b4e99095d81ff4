#pragma once

#include <string>

#include "migrate/report/status_report.h"

namespace keyferry::cli {

std::string ServingSide(const migrate::Report& pair);

// What `status` shows a person: the whole, then a row for each shard or pair.
std::string ReportToText(const migrate::Report& report, WallTime now);

}  // namespace keyferry::cli

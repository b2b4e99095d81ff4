#pragma once

#include <string>

#include "migrate/report/status_report.h"

namespace keyferry::web {

// In Prometheus's text format.
std::string MetricsOf(const migrate::Report& report);

}  // namespace keyferry::web

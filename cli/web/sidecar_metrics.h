#pragma once

#include <string>

#include "migrate/report/status_report.h"

namespace keyferry::web {

// In Prometheus's text format. Each pair's metrics are those of a single migration, with a label.
std::string MetricsOf(const migrate::Report& report);

}  // namespace keyferry::web

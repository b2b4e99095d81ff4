// `keyferry lag --http`: the latest survey. A request never causes one.
#pragma once

#include "cli/web/chart_history.h"
#include "cli/web/http_server.h"
#include "migrate/lag/fleet_report.h"

namespace keyferry::web {

class FleetSite : public Site {
 public:
  void Publish(lag::FleetReport report);

  Result<std::string> StatusJson() override;
  std::string Metrics() override;
  Status Health() override { return {}; }
  Status Readiness() override;
  std::string PageJson() override;

 private:
  // Null before the first survey has ended.
  std::shared_ptr<const lag::FleetReport> latest() const;

  mutable std::mutex mutex_;
  std::shared_ptr<const lag::FleetReport> latest_;
  ChartHistory history_;
};

}  // namespace keyferry::web

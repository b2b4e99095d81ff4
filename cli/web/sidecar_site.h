// What `migrate` and `proxy` show on --http.
#pragma once

#include <functional>

#include "cli/web/chart_history.h"
#include "cli/web/http_server.h"
#include "core/base/guarded.h"
#include "core/net/periodic_task.h"
#include "migrate/report/status_report.h"

namespace keyferry::web {

class SidecarSite : public Site {
 public:
  // `report` is called from any thread.
  explicit SidecarSite(std::function<migrate::Report()> report);

  Result<std::string> StatusJson() override;
  std::string Metrics() override;
  // Fails once the run has, which one pair among several does not make it.
  Status Health() override;
  // Fails unless it is safe to cut over, or a proxy is in sync.
  Status Readiness() override;
  std::string PageJson() override;

  // Shows `last` from now on, and waits a moment for the pages that are open to fetch it.
  void ShowEnd(const migrate::Report& last);

 private:
  [[nodiscard]] migrate::Report report() const;
  void RecordHistory();

  std::function<migrate::Report()> report_;
  Guarded<std::optional<migrate::Report>> last_;
  std::atomic<SteadyTime> page_asked_{};
  ChartHistory history_;
  std::optional<migrate::Report> recorded_;
  SteadyTime recorded_at_;
  net::PeriodicTask recorder_;
};

}  // namespace keyferry::web

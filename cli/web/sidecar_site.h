// What `migrate` and `proxy` show on --http.
#pragma once

#include <functional>

#include "cli/web/history.h"
#include "cli/web/server.h"
#include "migrate/outcome/report.h"

namespace keyferry::web {

class SidecarSite : public Site {
 public:
  // `report` is called from any thread.
  explicit SidecarSite(std::function<migrate::Report()> report);

  Result<std::string> StatusJson() override;
  std::string Metrics() override;
  // Fails once the run has.
  Status Health() override;
  // Fails unless it is safe to cut over, or a proxy is in sync.
  Status Readiness() override;
  std::string PageJson() override;

 private:
  void RecordHistory(net::Loop& loop);

  std::function<migrate::Report()> report_;
  History history_;
  net::Worker recorder_;
};

}  // namespace keyferry::web

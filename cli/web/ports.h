// The ports of a running sidecar: --http and --listen.
#pragma once

#include <memory>

#include "cli/web/sidecar_site.h"
#include "migrate/job/sidecar.h"
#include "proxy/serve_replicas/replica_server.h"

namespace keyferry::cli {

// --http, for as long as this lives.
class Ports {
 public:
  static Result<Ports> OpenHttp(const config::Options& options,
                                std::function<migrate::Report()> report);
  // Gives a page that is open the time to learn how the run has ended.
  void ShowEnd(const migrate::Report& last);

 private:
  std::unique_ptr<web::SidecarSite> site_;
  std::unique_ptr<web::HttpServer> http_;
};

// --listen, for as long as the result lives, which is less long than the sidecar.
Result<std::shared_ptr<void>> ServeReplicas(const config::Options& options,
                                            const migrate::Sidecar& sidecar);

}  // namespace keyferry::cli

// The ports of a running sidecar: --http and --listen.
#pragma once

#include <memory>

#include "cli/web/sidecar_site.h"
#include "migrate/job/sidecar.h"
#include "proxy/serve_replicas/replica_server.h"

namespace keyferry::cli {

// Open for as long as it lives, which is less long than the sidecar.
class Ports {
 public:
  static Result<Ports> Open(const config::Options& options, const migrate::Sidecar& sidecar);
  // --http alone, which needs no sidecar.
  static Result<Ports> OpenHttp(const config::Options& options,
                                std::function<migrate::Report()> report);

 private:
  std::unique_ptr<serve::ReplicaServer> replicas_;
  std::unique_ptr<web::SidecarSite> site_;
  std::unique_ptr<web::HttpServer> http_;
};

}  // namespace keyferry::cli

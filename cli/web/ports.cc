#include "cli/web/ports.h"

namespace keyferry::cli {

Result<Ports> Ports::Open(const config::Options& options, const migrate::Sidecar& sidecar) {
  KF_ASSIGN(Ports ports, OpenHttp(options, [&] { return sidecar.report(); }));
  if (options.listen.address) {
    KF_ASSIGN(ports.replicas_, serve::ReplicaServer::Open(options.listen, [&] {
                                 return sidecar.feeds();
                               }).In("--listen"));
  }
  return ports;
}

Result<Ports> Ports::OpenHttp(const config::Options& options,
                              std::function<migrate::Report()> report) {
  Ports ports;
  if (!options.http) return ports;
  KF_ASSIGN(auto listener, net::Listener::OnTcp(*options.http).In("--http"));
  ports.site_ = std::make_unique<web::SidecarSite>(std::move(report));
  ports.http_ = std::make_unique<web::HttpServer>(std::move(listener), *ports.site_);
  return ports;
}

}  // namespace keyferry::cli

#include "cli/web/ports.h"

namespace keyferry::cli {

Result<std::shared_ptr<void>> ServeReplicas(const config::Options& options,
                                            const migrate::Sidecar& sidecar) {
  if (!options.listen.address) return std::shared_ptr<void>();
  KF_ASSIGN(auto server, serve::ReplicaServer::Open(options.listen, [&] {
                           return sidecar.feeds();
                         }).In("--listen"));
  return std::shared_ptr<void>(std::move(server));
}

void Ports::ShowEnd(const migrate::Report& last) {
  if (site_) site_->ShowEnd(last);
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

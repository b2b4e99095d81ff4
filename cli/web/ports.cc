#include "cli/web/ports.h"

namespace keyferry::cli {

Result<Ports> Ports::Open(const config::Options& options, const migrate::Sidecar& sidecar) {
  Ports ports;
  if (options.listen.address) {
    KF_ASSIGN(ports.replicas_,
              serve::Server::Open(options.listen, [&] { return sidecar.feeds(); }).In("--listen"));
  }
  if (options.http) {
    KF_ASSIGN(auto listener, net::Listener::OnTcp(*options.http).In("--http"));
    ports.site_ = std::make_unique<web::SidecarSite>([&] { return sidecar.report(); });
    ports.http_ = std::make_unique<web::Server>(std::move(listener), *ports.site_);
  }
  return ports;
}

}  // namespace keyferry::cli

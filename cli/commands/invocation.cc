#include "cli/commands/subcommand.h"

namespace keyferry::cli {

std::vector<control::Whereabouts> Invocation::places() const {
  const config::ControlOptions& control = options.control;
  std::vector<control::Whereabouts> all;
  if (control.at.empty() || given.contains("dir")) {
    all.push_back({options.dir});
    for (const std::string& dir : options.more_dirs) all.push_back({dir});
    if (!given.contains("at")) return all;
  }
  for (const config::HostPort& at : control.at) {
    config::Address address{.tcp = at, .login = {.password = control.token}, .tls = control.at_tls};
    // The token must not cross a network in the clear.
    address.tls.enabled |= !config::IsLoopback(at.host);
    all.push_back({.at = address});
  }
  return all;
}

}  // namespace keyferry::cli

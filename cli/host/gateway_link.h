// A gateway's link to one running migration, over the control socket or the --control port.
#pragma once

#include "cli/control/whereabouts.h"
#include "proxy/gateway/link_desk.h"

namespace keyferry::cli {

class GatewayLink {
 public:
  GatewayLink(gateway::LinkDesk& desk, size_t index, control::Whereabouts place);
  // Tells the migration that the gateway has no clients any more.
  ~GatewayLink();
  GatewayLink(const GatewayLink&) = delete;
  GatewayLink& operator=(const GatewayLink&) = delete;

 private:
  void Follow(net::Loop& loop);
  [[nodiscard]] Status CheckReach(const gateway::GatewayOrder& order) const;

  gateway::LinkDesk& desk_;
  const size_t index_;
  const control::Whereabouts place_;
  gateway::GatewayAnswer last_;
  std::optional<net::Worker> worker_;
};

}  // namespace keyferry::cli

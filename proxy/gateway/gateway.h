// Stands between applications and the side that is serving, and takes them across a switch.
#pragma once

#include <memory>

#include "config/address.h"
#include "core/net/loop.h"
#include "proxy/gateway/link_desk.h"

namespace keyferry::gateway {

struct GatewayOptions {
  std::string name;
  config::HostPort listen;
  config::Tls listen_tls;
  // For a cluster. Ports that are taken are passed over.
  std::string announce;
  uint16_t first_node_port = 0;
  uint16_t last_node_port = 0;
  config::Address upstream;  // Only its TLS files and its login for Sentinels.
  size_t most_clients = 20000;
  Millis longest_hold = std::chrono::seconds(15);
  Millis drain_timeout = std::chrono::seconds(10);
};

// Belongs to its loop's thread.
class Gateway {
 public:
  // `desk` outlives it.
  static Result<std::unique_ptr<Gateway>> Open(net::Loop& loop, GatewayOptions options,
                                               LinkDesk& desk);
  virtual ~Gateway() = default;

  // Until the loop is stopped, and the clients have then been drained; or until a link aborts it.
  virtual Status Run() = 0;
};

}  // namespace keyferry::gateway

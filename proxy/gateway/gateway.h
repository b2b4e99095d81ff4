// Stands between applications and the side that is serving, and takes them across a switch.
#pragma once

#include <memory>

#include "config/address.h"
#include "core/net/loop.h"
#include "proxy/gateway/order.h"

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

// Its clients are served on the loop's thread. The calls for links are safe from any other.
class Gateway {
 public:
  // There is a link to each sidecar of the migration.
  static Result<std::unique_ptr<Gateway>> Open(net::Loop& loop, GatewayOptions options,
                                               size_t links);
  virtual ~Gateway() = default;

  // Until the loop is stopped, and the clients have then been drained; or until Abort.
  virtual Status Run() = 0;

  virtual void Hear(size_t link, const GatewayOrder& order) = 0;
  virtual void LoseTouch(size_t link) = 0;
  // Has Run return `why`, unless the gateway has already served.
  virtual void Abort(const Status& why) = 0;
  // Nothing until the gateway has taken in all that it was told. `version` grows with each change
  // that the migration should hear of at once.
  struct News {
    GatewayAnswer answer;
    uint64_t version = 0;
  };
  [[nodiscard]] virtual std::optional<News> news(size_t link) const = 0;
  // Notified at each change of the news.
  virtual net::Notifier& changes() = 0;
};

}  // namespace keyferry::gateway

// Where the threads that talk to the migration leave its orders, and pick up the gateway's answers.
#pragma once

#include <atomic>

#include "core/base/guarded.h"
#include "core/net/loop.h"
#include "proxy/gateway/order.h"

namespace keyferry::gateway {

// Safe from any thread. There is a link to each sidecar of the migration.
class LinkDesk {
 public:
  // `version` grows with each change that the migration should hear of at once.
  struct News {
    GatewayAnswer answer;
    uint64_t version = 0;
  };
  // Nothing stands for a loss of touch.
  using Orders = std::vector<std::optional<GatewayOrder>>;

  LinkDesk(net::Loop& gateway_loop, size_t links) : loop_(gateway_loop), size_(links) {
    trays_.Set(std::vector<Tray>(links));
  }
  [[nodiscard]] size_t links() const { return size_; }

  // For the links.
  void Post(size_t link, std::optional<GatewayOrder> order);
  // Ends the gateway, unless it has already served.
  void Abort(const Status& why) { aborted_.Set(why); }
  // Nothing until the gateway has answered all that it was told.
  std::optional<News> news(size_t link);
  net::Notifier& changes() { return changes_; }

  // For the gateway.
  [[nodiscard]] bool has_orders() const { return has_orders_; }
  // Has the gateway look at its orders again.
  void Ring();
  std::vector<Orders> TakeOrders();
  // With `keeps_addresses`, those of the last answer stand.
  void Answer(size_t link, GatewayAnswer answer, bool keeps_addresses);
  [[nodiscard]] Status aborted() const { return aborted_.Get(); }

 private:
  struct Tray {
    Orders orders;
    bool answered = false;
    News news;
  };

  net::Loop& loop_;
  const size_t size_;
  Guarded<std::vector<Tray>> trays_;
  Guarded<Status> aborted_;
  std::atomic<bool> has_orders_ = true;
  net::Notifier changes_;
};

}  // namespace keyferry::gateway

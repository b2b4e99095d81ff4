#include "proxy/gateway/link_desk.h"

#include <utility>

namespace keyferry::gateway {

void LinkDesk::Post(size_t link, std::optional<GatewayOrder> order) {
  trays_.With([&](std::vector<Tray>& trays) {
    trays[link].orders.push_back(std::move(order));
    trays[link].answered = false;
  });
  Ring();
}

void LinkDesk::Ring() {
  has_orders_ = true;
  loop_.Wake();
}

std::optional<LinkDesk::News> LinkDesk::news(size_t link) {
  return trays_.With([&](std::vector<Tray>& trays) {
    return trays[link].answered ? std::optional(trays[link].news) : std::nullopt;
  });
}

std::vector<LinkDesk::Orders> LinkDesk::TakeOrders() {
  has_orders_ = false;
  std::vector<Orders> orders;
  trays_.With([&](std::vector<Tray>& trays) {
    for (Tray& tray : trays) orders.push_back(std::exchange(tray.orders, {}));
  });
  return orders;
}

void LinkDesk::Answer(size_t link, GatewayAnswer answer, bool keeps_addresses) {
  const bool changed = trays_.With([&](std::vector<Tray>& trays) {
    Tray& tray = trays[link];
    GatewayAnswer& last = tray.news.answer;
    const bool differs = answer.done != last.done || answer.problem != last.problem ||
                         answer.figures.state != last.figures.state;
    if (keeps_addresses) answer.addresses = std::move(last.addresses);
    last = std::move(answer);
    tray.news.version += differs ? 1 : 0;
    return std::exchange(tray.answered, tray.orders.empty()) != tray.orders.empty() || differs;
  });
  if (changed) changes_.Notify();
}

}  // namespace keyferry::gateway

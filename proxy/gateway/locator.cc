#include "proxy/gateway/locator.h"

#include "core/client/sentinel.h"

namespace keyferry::gateway {
namespace {

using AddressKind = config::Address::Kind;

constexpr Millis kBetweenSentinelLooks{250};
constexpr Millis kBetweenNameLooks = std::chrono::seconds(2);
constexpr Millis kNameTimeout = std::chrono::seconds(5);
constexpr Millis kKeptUnused = std::chrono::minutes(10);

Locator::Found FoundAt(config::Address server, Result<std::vector<net::Endpoint>> endpoints) {
  if (!endpoints.ok()) return {std::move(server), nullptr, endpoints.status()};
  return {std::move(server), std::make_shared<std::vector<net::Endpoint>>(std::move(*endpoints))};
}

// Nothing where a name server or a Sentinel has to be asked.
std::optional<Locator::Found> FindWithoutAsking(const config::Address& address) {
  if (address.kind == AddressKind::kTcp) {
    auto endpoints = net::ResolveNumeric(address.tcp);
    if (endpoints.ok()) return FoundAt(address, std::move(endpoints));
  }
  if (address.kind != AddressKind::kUnix) return std::nullopt;
  Result<net::Endpoint> endpoint = net::UnixEndpoint(address.path);
  if (!endpoint.ok()) return FoundAt(address, endpoint.status());
  std::vector<net::Endpoint> endpoints;
  endpoints.push_back(std::move(*endpoint));
  return FoundAt(address, std::move(endpoints));
}

}  // namespace

Locator::Locator(net::Loop& user)
    : user_(user), worker_("locator", [this](net::Loop& loop) {
        while (!loop.stopping()) {
          RefreshDue(loop);
          loop.WaitUntil([this] { return has_new_.exchange(false); }, kBetweenSentinelLooks)
              .Ignore();
        }
      }) {}

std::optional<Locator::Found> Locator::Find(const config::Address& address) {
  if (auto found = FindWithoutAsking(address)) return found;
  return entries_.With([&](auto& entries) {
    const auto [entry, is_new] = entries.try_emplace(address.ToString(), Entry{address});
    entry->second.used = SteadyNow();
    if (is_new) {
      has_new_ = true;
      worker_.loop().Wake();
    }
    return entry->second.found;
  });
}

Locator::Found Locator::Refresh(net::Loop& loop, const config::Address& address) {
  if (auto known = FindWithoutAsking(address)) return std::move(*known);
  const Result<config::Address> master = LocateMaster(loop, address);
  Found found = master.ok() ? FoundAt(*master, net::Resolve(loop, master->tcp, kNameTimeout))
                            : Found{address, nullptr, master.status()};
  entries_.With([&](auto& entries) {
    Entry& entry =
        entries.try_emplace(address.ToString(), Entry{address, {}, {}, SteadyNow()}).first->second;
    entry.asked = SteadyNow();
    if (found.error.ok() || !entry.found || !entry.found->error.ok()) entry.found = found;
  });
  user_.Wake();
  return found;
}

void Locator::RefreshDue(net::Loop& loop) {
  std::vector<config::Address> due;
  entries_.With([&](auto& entries) {
    std::erase_if(entries, [](const auto& each) { return Since(each.second.used) > kKeptUnused; });
    for (const auto& [name, entry] : entries) {
      if (!entry.found) {
        due.insert(due.begin(), entry.address);
      } else if (entry.address.kind == AddressKind::kSentinel ||
                 Since(entry.asked) > kBetweenNameLooks) {
        due.push_back(entry.address);
      }
    }
  });
  for (const config::Address& address : due) Refresh(loop, address);
}

}  // namespace keyferry::gateway

#include "migrate/lag/listing.h"

#include <fmt/core.h>

#include <algorithm>

#include "core/base/text.h"
#include "core/client/topology.h"

namespace keyferry::lag {
namespace {

// Keeps sums and differences of a peer's figures from overflowing.
constexpr int64_t kLargestFigure = int64_t{1} << 60;

std::optional<int64_t> Figure(std::string_view text) {
  const std::optional<int64_t> value = ParseInt(text);
  if (!value || *value < 0 || *value > kLargestFigure) return std::nullopt;
  return value;
}

std::optional<Offset> ParseOffset(std::string_view text) {
  const std::optional<int64_t> value = Figure(text);
  return value ? std::optional(Offset(*value)) : std::nullopt;
}

Listed ParseListed(const resp::Info& info, const std::string& name) {
  const auto port = [](std::string_view text) { return ParseInt<uint16_t>(text).value_or(0); };
  const std::vector<std::string_view> bare = Split(info.Text(name), ',');
  if (info.Item(name, "ip").empty() && bare.size() == 3) {  // Redis 2.6: "ip,port,state".
    return {{std::string(bare[0]), port(bare[1])}, std::string(bare[2])};
  }
  return {{std::string(info.Item(name, "ip")), port(info.Item(name, "port"))},
          std::string(info.Item(name, "state")),
          ParseOffset(info.Item(name, "offset")),
          Figure(info.Item(name, "lag"))};
}

std::optional<ListedLink> ParseLink(std::string_view line) {
  ListedLink link;
  bool replica = false;
  for (const std::string_view field : Split(line, ' ')) {
    const size_t equals = field.find('=');
    const std::string_view name = field.substr(0, equals);
    const std::string_view value = field.substr(equals + 1);
    if (name == "flags") replica = value.find('S') != std::string_view::npos;
    if (name == "id") link.id = Figure(value).value_or(0);
    if (name == "fd") link.fd = Figure(value).value_or(0);
    if (name == "addr") link.from = ParseNode(value).value_or(config::HostPort{});
    if (name == "laddr") link.to = ParseNode(value);
    if (name == "cmd") link.last_command = value;
    if (name == "events") link.blocked = value.find('w') != std::string_view::npos;
    if (name == "omem") link.buffered_bytes = Figure(value).value_or(0);
    if (name == "idle") link.idle_seconds = Figure(value).value_or(0);
  }
  return replica ? std::optional(link) : std::nullopt;
}

// Higher is likelier, and 0 is impossible.
int Fit(const Listed& replica, const ListedLink& link) {
  if (replica.has_acked() && link.silent()) return 0;
  return link.from.host == replica.address.host ? 2 : 1;
}

}  // namespace

std::optional<Offset> OffsetIn(const resp::Info& info, std::string_view name) {
  return ParseOffset(info.Text(name));
}

std::vector<Listed> ListReplicas(const resp::Info& info) {
  std::vector<Listed> replicas;
  while (replicas.size() < kMaxReplicas) {
    const std::string name = fmt::format("slave{}", replicas.size());
    if (info.Text(name).empty()) break;
    replicas.push_back(ParseListed(info, name));
  }
  return replicas;
}

void AttachLinks(std::string_view client_list, std::vector<Listed>& replicas) {
  std::vector<ListedLink> links;
  for (const std::string_view line : Split(client_list, '\n')) {
    if (std::optional<ListedLink> link = ParseLink(line)) links.push_back(std::move(*link));
  }
  // A replica came or went between the two commands, so the order proves nothing.
  if (links.size() != replicas.size()) return;
  // The server rotates its list of clients ten times a second. Ids, from 2.8.12, only ever rise.
  std::ranges::sort(links, {}, [](const ListedLink& link) { return std::pair(link.id, link.fd); });
  for (Listed& replica : replicas) {
    const auto best = std::ranges::max_element(
        links, {}, [&](const ListedLink& link) { return Fit(replica, link); });
    if (Fit(replica, *best) == 0) continue;
    replica.link = std::move(*best);
    links.erase(best);
  }
}

}  // namespace keyferry::lag

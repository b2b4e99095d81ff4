#include "migrate/handover/stray_watch.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kLineStartBytes = 512;
constexpr size_t kMostOwnConnections = 1 << 14;
constexpr Millis kBeforeMonitoringAgain{250};

// The next word of a line, as the server has quoted it.
std::string_view TakeQuoted(std::string_view& rest) {
  rest.remove_prefix(std::min(rest.find('"'), rest.size()));
  size_t end = 1;
  while (end < rest.size() && rest[end] != '"') end += rest[end] == '\\' ? 2 : 1;
  const std::string_view word = rest.substr(0, end + 1);
  rest.remove_prefix(word.size());
  return word;
}

std::string Unquoted(std::string_view word) {
  std::string text(word.size() < 2 ? "" : word.substr(1, word.size() - 2));
  std::ranges::transform(text, text.begin(), ToLower);
  return text;
}

}  // namespace

// +1700000000.000000 [0 127.0.0.1:60866] "set" "key" "value"
std::optional<std::string> MonitorReader::StrayIn(std::string_view line) {
  const size_t open = line.find('[');
  const size_t close = line.find("] \"");
  if (open == std::string_view::npos || close == std::string_view::npos || close < open)
    return std::nullopt;
  std::string_view client = line.substr(open + 1, close - open - 1);
  const std::string_view db = client.substr(0, client.find(' '));
  client.remove_prefix(std::min(db.size() + 1, client.size()));
  line.remove_prefix(close);
  const std::string name = Unquoted(TakeQuoted(line));
  std::string_view key = TakeQuoted(line);
  if (name == "ping" && Unquoted(key).starts_with(kOwnNamePrefix)) {
    if (ours_.size() >= kMostOwnConnections) ours_.erase(ours_.begin());
    ours_.emplace(client);
  }
  const bool is_ours = client == "lua" ? script_is_ours_ : ours_.contains(client);
  if (client != "lua") script_is_ours_ = is_ours;
  const bool by_subcommand = writes_.all.contains(name + "|" + Unquoted(key));
  if (is_ours || !(by_subcommand || writes_.all.contains(name))) return std::nullopt;
  if (by_subcommand) key = TakeQuoted(line);
  return Printable(fmt::format("{} in db {}", key.empty() ? name : key.substr(0, 200), db));
}

StrayWatch::StrayWatch(config::Address master, std::function<void(const std::string&)> on_stray)
    : master_(std::move(master)),
      on_stray_(std::move(on_stray)),
      worker_("strays", [this](net::Loop& loop) {
        do {
          state_.Set(Watch(loop));
        } while (loop.Sleep(kBeforeMonitoringAgain).ok());
      }) {}

Status StrayWatch::Watch(net::Loop& loop) {
  Node lister(loop, master_, {.role = "idle side"});
  Node monitor = lister.CopyOn(loop);
  KF_ASSIGN(WriteCommands writes, ReadWriteCommands(lister));
  KF_TRY(monitor.Call({"MONITOR"}));
  KF_ASSIGN(const auto clients, ReadClients(lister));
  std::set<std::string, std::less<>> ours;
  for (const ListedClient& client : clients) {
    if (client.ours()) ours.insert(client.address);
  }
  MonitorReader reader(std::move(writes), std::move(ours));
  state_.Set(Status());
  net::Stream& stream = monitor.stream();
  for (std::string start;;) {
    if (stream.input().empty()) KF_TRY(stream.Fill(net::kForever).In(monitor.name()));
    const std::string_view piece = stream.input().substr(0, stream.input().find('\n'));
    const bool ends = piece.size() < stream.input().size();
    start += piece.substr(0, kLineStartBytes - start.size());
    stream.Consume(piece.size() + (ends ? 1 : 0));
    if (!ends) continue;
    if (const auto stray = reader.StrayIn(std::exchange(start, {}))) on_stray_(*stray);
  }
}

}  // namespace keyferry::migrate

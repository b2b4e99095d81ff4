#include "migrate/routing/node.h"

#include <algorithm>
#include <array>

#include "proxy/base/log.h"
#include "proxy/base/text.h"
#include "proxy/resp/time.h"
#include "proxy/resp/writer.h"

namespace keyferry::migrate {

namespace {

bool IsForServerItself(std::string_view command) {
  static constexpr std::string_view kNames[] = {"CLIENT",   "COMMAND", "CONFIG", "FLUSHALL",
                                                "FUNCTION", "INFO",    "MODULE", "SCRIPT",
                                                "SELECT",   "TIME"};
  return std::ranges::count(kNames, command) > 0;
}

}  // namespace

Node::Node(net::Loop& loop, config::Address address, NodeOptions options)
    : loop_(loop), address_(std::move(address)), options_(std::move(options)) {}

Status Node::Connect() {
  if (connected()) return {};
  if (!may_connect_) return Error(Code::kRetry, "{}: the connection broke", name());
  auto client =
      net::Client::Connect(loop_, address_, std::min(options_.timeout, net::kDefaultTimeout));
  if (!client.ok()) return Fail(client.status());
  client_ = std::move(*client);
  client_->set_timeout(options_.timeout);
  db_ = 0;
  // Outside a cluster this is refused, and not needed.
  if (options_.read_from_replica) KF_TRY(Send(std::array<std::string_view, 1>{"READONLY"}));
  Status fenced = options_.writer.empty() || options_.proxy ? Status() : Fence();
  if (fenced.ok()) return {};
  if (!connected() || fenced.temporary()) {
    client_.reset();
    return fenced;
  }
  log::Warn(
      "{}; allow CLIENT LIST, KILL and SETNAME, or a write that a stalled target still holds "
      "from a broken connection may be applied twice",
      fenced.message());
  return {};
}

Status Node::CheckIdle() {
  if (!connected()) return may_connect_ ? Status() : Connect();
  return stream().state().ok() ? Status() : Fail(Status(stream().state()));
}

void Node::set_timeout(Millis timeout) {
  options_.timeout = timeout;
  if (connected()) client_->set_timeout(timeout);
}

Status Node::Fence() {
  KF_ASSIGN(const net::Reply clients, Call({"CLIENT", "LIST"}));
  const std::string mark = fmt::format(" name={}{} ", kWriterPrefix, options_.writer);
  for (const std::string_view line : Split(clients.text, '\n')) {
    if (!line.starts_with("id=") || line.find(mark) == std::string_view::npos) continue;
    KF_TRY(Call({"CLIENT", "KILL", "ID", line.substr(3, line.find(' ') - 3)}));
  }
  return Call({"CLIENT", "SETNAME", std::string(kWriterPrefix) + options_.writer}).status();
}

Status Node::Fail(const Status& error) {
  client_.reset();
  outbox_.clear();
  if (error.Is(Code::kTimeout)) return Error(Code::kRetry, "{}: no answer in time", name());
  return error.In(name());
}

Result<net::Reply> Node::Send(resp::Args args) {
  KF_TRY(Connect());
  if (options_.proxy && IsForServerItself(args[0])) {
    return net::Reply{.type = net::Reply::Type::kError, .text = "ERR not through a proxy"};
  }
  client_->Queue(args);
  auto reply = client_->Read();
  if (!reply.ok()) return Fail(reply.status());
  return reply;
}

Result<net::Reply> Node::Call(resp::Args args) {
  KF_ASSIGN(net::Reply reply, Send(args));
  if (!reply.is_error()) return reply;
  return net::ServerError(reply.text).In(Printable(args[0])).In(name());
}

Result<resp::Info> Node::Info(std::string_view section) {
  if (options_.proxy) {
    KF_TRY(Call({"PING"}));
    return resp::Info();
  }
  KF_ASSIGN(const net::Reply reply, section.empty() ? Call({"INFO"}) : Call({"INFO", section}));
  return resp::Info(reply.text);
}

Result<WallTime> Node::Time() {
  if (options_.proxy) return WallNow();
  KF_ASSIGN(const net::Reply reply, Call({"TIME"}));
  const auto time = ParseTime(reply[0].text, reply[1].text);
  if (!time) return Error(Code::kFailed, "{}: its answer to TIME is not a time", name());
  return *time;
}

Status Node::Select(Db db) {
  KF_TRY(Connect());
  if (db_ == db) return {};
  KF_TRY(Call({"SELECT", resp::Decimal(db)}));
  db_ = db;
  return {};
}

std::vector<Writer> WritersIn(std::string_view client_list) {
  std::vector<Writer> writers;
  const std::string mark = fmt::format("name={}", kWriterPrefix);
  for (const std::string_view field : Split(client_list, ' ')) {
    if (!field.starts_with(mark)) continue;
    const auto parts = Split(field.substr(mark.size()), '-');
    writers.push_back({std::string(parts.front()), std::string(Split(parts.back(), '_').front())});
  }
  return writers;
}

std::vector<Writer> WritersOf(Node& node) {
  const auto clients = node.Call({"CLIENT", "LIST"});
  return WritersIn(clients.ok() ? clients->text : "");
}

bool IsSentinel(const resp::Info& info) {
  // Valkey has renamed the field.
  return info.Text("redis_mode") == "sentinel" || info.Text("server_mode") == "sentinel";
}

std::string_view FieldOf(const net::Reply& entry, std::string_view name) {
  for (size_t i = 0; i < entry.elements.size(); i += 2) {
    if (entry[i].text == name) return entry[i + 1].text;
  }
  return {};
}

std::optional<WallTime> ParseTime(std::string_view seconds, std::string_view microseconds) {
  const auto time = resp::ParseTime(seconds, microseconds);
  if (!time) return std::nullopt;
  return WallTime(std::chrono::floor<Millis>(*time));
}

}  // namespace keyferry::migrate

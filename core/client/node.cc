#include "core/client/node.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/client/metered_stream.h"
#include "core/resp/server_error.h"

namespace keyferry {

namespace {

constexpr size_t kMaxGreetingBytes = 64 << 10;
constexpr size_t kKeptRequestBytes = 1 << 20;

Result<Reply> ReadOneReply(net::Stream& stream, Millis timeout, size_t limit) {
  const auto buffer = std::make_shared<ReplyBuffer>(limit);
  KF_TRY(buffer->Read(stream, timeout));
  return Reply(buffer);
}

// One exchange with a peer that has yet to show that it is a Redis server.
Result<Reply> Greet(net::Stream& stream, const config::Address& address, resp::ArgList args,
                    Millis timeout) {
  std::string command;
  resp::AppendCommand(command, args);
  stream.Send(command);
  Result<Reply> reply = ReadOneReply(stream, timeout, kMaxGreetingBytes);
  if (reply.status().Is(Code::kRetry) && !address.tls.enabled) {
    return Error(Code::kRetry, "{} before any answer (a TLS port needs rediss://)",
                 reply.status().message());
  }
  return reply;
}

bool IsForServerItself(std::string_view command) {
  static constexpr std::string_view kNames[] = {"CLIENT",   "COMMAND", "CONFIG", "FLUSHALL",
                                                "FUNCTION", "INFO",    "MODULE", "SCRIPT",
                                                "SELECT",   "TIME"};
  return std::ranges::count(kNames, command) > 0;
}

}  // namespace

Node::Node(net::Loop& loop, config::Address address, NodeOptions options)
    : loop_(loop), address_(std::move(address)), options_(std::move(options)) {}

Result<std::unique_ptr<net::Stream>> ConnectAndLogIn(net::Loop& loop,
                                                     const config::Address& address,
                                                     Millis timeout) {
  KF_ASSIGN(auto stream, net::Stream::Connect(loop, address, timeout));
  if (address.usage) stream = std::make_unique<MeteredStream>(std::move(stream), address.usage);
  const auto& [user, password, awaited] = address.login;
  // The short form means the default user, and servers before Redis 6 know no other.
  const bool named = !user.empty() && user != "default";
  if (!named && password.empty()) return stream;
  KF_ASSIGN(const Reply reply, named ? Greet(*stream, address, {"AUTH", user, password}, timeout)
                                     : Greet(*stream, address, {"AUTH", password}, timeout));
  if (reply.is_error() && awaited)
    return Error(Code::kRetry, "it does not know the user {} at present", user);
  if (reply.is_error()) return resp::LoginError(reply.text());
  return stream;
}

Result<std::unique_ptr<Node>> Node::Open(net::Loop& loop, const config::Address& address,
                                         Millis timeout) {
  auto node = std::make_unique<Node>(loop, address, NodeOptions{.timeout = timeout});
  KF_TRY(node->Connect());
  node->ForbidReconnect();
  return node;
}

std::string Node::name() const {
  return (options_.role.empty() ? "" : options_.role + " ") + address_.ToString();
}

Status Node::Named(const Status& error) const {
  return options_.role.empty() ? error : error.In(name());
}

Status Node::Connect() {
  if (connected()) return {};
  if (!may_connect_) return Fail({Code::kRetry, "the connection broke"});
  const Millis timeout =
      options_.role.empty() ? options_.timeout : std::min(options_.timeout, kDefaultTimeout);
  auto stream = ConnectAndLogIn(loop_, address_, timeout);
  const auto pong = stream.ok() ? Greet(**stream, address_, {"PING"}, timeout) : stream.status();
  const Status welcome =
      pong.ok() && pong->is_error() ? resp::Unwelcome(pong->text()) : pong.status();
  if (!welcome.ok()) return Fail(welcome);
  stream_ = std::move(*stream);
  db_ = 0;
  if (!address_.client_name.empty()) {
    // MONITOR shows only the PING.
    Queue({"CLIENT", "SETNAME", address_.client_name});
    Queue({"PING", address_.client_name});
    KF_TRY(Read());
    KF_TRY(Read());
  }
  // Outside a cluster this is refused, and not needed.
  if (options_.read_from_replica) KF_TRY(Send({"READONLY"}));
  Status fenced = options_.writer.empty() || options_.proxy ? Status() : Fence();
  if (fenced.ok()) return {};
  if (!connected() || fenced.temporary()) {
    stream_.reset();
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

Status Node::Fence() {
  KF_ASSIGN(const Reply clients, Call({"CLIENT", "LIST"}));
  const std::string mark = fmt::format(" name={}{} ", kWriterPrefix, options_.writer);
  for (const std::string_view line : Split(clients.text(), '\n')) {
    if (!line.starts_with("id=") || line.find(mark) == std::string_view::npos) continue;
    KF_TRY(Call({"CLIENT", "KILL", "ID", line.substr(3, line.find(' ') - 3)}));
  }
  return Call({"CLIENT", "SETNAME", std::string(kWriterPrefix) + options_.writer}).status();
}

Status Node::Fail(const Status& error) {
  stream_.reset();
  outbox_.clear();
  const bool silent = error.Is(Code::kTimeout) && !options_.role.empty();
  return Named(silent ? Status(Code::kRetry, "no answer in time") : error);
}

Status Node::SendOutbox(const LentArguments* lent) {
  if (!connected()) return Fail({Code::kRetry, "the connection broke"});
  if (lent == nullptr) {
    stream_->Send(outbox_);
  } else if (const Status sent = lent->Send(*stream_, outbox_, options_.timeout); !sent.ok()) {
    return Fail(sent);
  }
  outbox_.clear();
  if (outbox_.capacity() > kKeptRequestBytes) outbox_.shrink_to_fit();
  return {};
}

Result<Reply> Node::Read() {
  KF_TRY(SendOutbox());
  Result<Reply> reply = ReadOneReply(*stream_, options_.timeout, reply_limit_);
  // A reply that came late would be taken for the next command's.
  if (!reply.ok()) return Fail(reply.status());
  return reply;
}

Result<Reply> Node::Send(resp::Args args) {
  KF_TRY(Connect());
  if (options_.proxy && IsForServerItself(args[0])) return ErrorReply("ERR not through a proxy");
  Queue(args);
  return Read();
}

Result<Reply> Node::Call(resp::Args args) {
  KF_ASSIGN(Reply reply, Send(args));
  if (reply.is_error()) return Named(reply.error().In(Printable(args[0])));
  return reply;
}

Result<Reply> Node::CallIfAllowed(resp::ArgList args) {
  Result<Reply> reply = Call(args);
  if (reply.status().Is(Code::kFailed) && connected()) return Reply();
  return reply;
}

Result<resp::Info> Node::Info(std::string_view section) {
  if (options_.proxy) {
    KF_TRY(Call({"PING"}));
    return resp::Info();
  }
  KF_ASSIGN(const Reply reply, section.empty() ? Call({"INFO"}) : Call({"INFO", section}));
  return resp::Info(reply.text());
}

Result<WallTime> Node::Time() {
  if (options_.proxy) return WallNow();
  KF_ASSIGN(const Reply reply, Call({"TIME"}));
  const auto time = reply.Time();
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

std::vector<NamedWriter> WritersIn(std::string_view client_list) {
  std::vector<NamedWriter> writers;
  const std::string mark = fmt::format("name={}", kWriterPrefix);
  for (const std::string_view field : Split(client_list, ' ')) {
    if (!field.starts_with(mark)) continue;
    const auto parts = Split(field.substr(mark.size()), '-');
    writers.push_back({std::string(parts.front()), std::string(Split(parts.back(), '_').front())});
  }
  return writers;
}

std::vector<NamedWriter> WritersOf(Node& node) {
  const auto clients = node.Call({"CLIENT", "LIST"});
  return WritersIn(clients.ok() ? clients->text() : "");
}

bool IsSentinel(const resp::Info& info) {
  // Valkey has renamed the field.
  return info.Text("redis_mode") == "sentinel" || info.Text("server_mode") == "sentinel";
}

}  // namespace keyferry

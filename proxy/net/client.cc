#include "proxy/net/client.h"

#include <algorithm>
#include <array>

#include "proxy/base/text.h"
#include "proxy/net/reply_reader.h"
#include "proxy/resp/writer.h"

namespace keyferry::net {
namespace {

constexpr size_t kMaxErrorBytes = 400;
constexpr size_t kMaxGreetingBytes = 64 << 10;
constexpr size_t kKeptRequestBytes = 1 << 20;

bool Contains(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

bool PassesWithTime(std::string_view error) {
  constexpr std::array<std::string_view, 10> kCodes = {
      "LOADING",    "BUSY",       "OOM",          "READONLY",    "MISCONF",
      "MASTERDOWN", "NOREPLICAS", "NOMASTERLINK", "CLUSTERDOWN", "TRYAGAIN"};
  // From Redis 6.2, a refused EXEC gives its cause.
  constexpr std::string_view kAborted = "EXECABORT Transaction discarded because of: ";
  if (error.starts_with(kAborted)) error.remove_prefix(kAborted.size());
  const std::string_view code = error.substr(0, error.find(' '));
  return std::find(kCodes.begin(), kCodes.end(), code) != kCodes.end() ||
         error.starts_with("ERR max number of clients") ||
         // From a proxy whose server is away.
         error.starts_with("ERR Connection ") || error.starts_with("ERR Broken pipe");
}

// An error with which a server turns away every command of this connection.
Status Unwelcome(std::string_view error) {
  if (error.starts_with("NOAUTH") || error.starts_with("ERR operation not permitted")) {
    return {Code::kFailed, "the server wants a password"};
  }
  if (error.starts_with("DENIED")) {
    return {Code::kFailed, "the server is in protected mode, and takes only local connections"};
  }
  if (error.starts_with("ERR max number of clients")) {
    return {Code::kRetry, "the server has too many clients"};
  }
  return {};
}

// Never quotes the server, whose answer to an unknown command repeats the arguments.
Status LoginError(std::string_view error) {
  if (Contains(error, "no password is set") || Contains(error, "without any password")) {
    return {Code::kFailed, "a password was given, but the server has none"};
  }
  if (error.starts_with("ERR wrong number of arguments")) {
    return {Code::kFailed, "a user name was given, but the server knows only passwords"};
  }
  if (error.starts_with("ERR unknown command")) {
    return {Code::kFailed, "a password was given, but the server does not know AUTH"};
  }
  KF_TRY(Unwelcome(error));
  if (PassesWithTime(error)) {
    return Error(Code::kRetry, "the server is not ready ({})", error.substr(0, error.find(' ')));
  }
  return {Code::kFailed, "the password was refused"};
}

// One exchange with a peer that has yet to show that it is a Redis server.
Result<Reply> Greet(Stream& stream, const config::Address& address,
                    std::initializer_list<std::string_view> args, Millis timeout) {
  std::string command;
  resp::AppendCommand(command, args);
  stream.Send(command);
  ReplyReader reader;
  reader.set_limit(kMaxGreetingBytes);
  Result<Reply> reply = reader.Read(stream, timeout);
  if (reply.status().Is(Code::kRetry) && !address.tls.enabled) {
    return Error(Code::kRetry, "{} before any answer (a TLS port needs rediss://)",
                 reply.status().message());
  }
  return reply;
}

}  // namespace

const Reply& Reply::operator[](size_t index) const {
  static const Reply kNil;
  return index < elements.size() ? elements[index] : kNil;
}

Status ServerError(std::string_view text) {
  return {PassesWithTime(text) ? Code::kRetry : Code::kFailed,
          Printable(text.substr(0, kMaxErrorBytes))};
}

Result<std::unique_ptr<Stream>> ConnectAndLogIn(Loop& loop, const config::Address& address,
                                                Millis timeout) {
  KF_ASSIGN(auto stream, Stream::Connect(loop, address, timeout));
  const auto& [user, password] = address.login;
  // The short form means the default user, and servers before Redis 6 know no other.
  const bool named = !user.empty() && user != "default";
  if (!named && password.empty()) return stream;
  KF_ASSIGN(const Reply reply, named ? Greet(*stream, address, {"AUTH", user, password}, timeout)
                                     : Greet(*stream, address, {"AUTH", password}, timeout));
  if (reply.is_error()) return LoginError(reply.text);
  return stream;
}

struct Client::State {
  std::unique_ptr<Stream> stream;
  Millis timeout{};
  ReplyReader reader;
  std::string output;
  size_t replies_due = 0;
  // Kept, since a reply that came late would be taken for the next command's.
  Status failure;
};

Client::Client(std::unique_ptr<State> state) : state_(std::move(state)) {}

Client::~Client() = default;

Result<std::unique_ptr<Client>> Client::Connect(Loop& loop, const config::Address& address,
                                                Millis timeout) {
  auto state = std::make_unique<State>();
  state->timeout = timeout;
  KF_ASSIGN(state->stream, ConnectAndLogIn(loop, address, timeout));
  KF_ASSIGN(const Reply pong, Greet(*state->stream, address, {"PING"}, timeout));
  if (pong.is_error()) KF_TRY(Unwelcome(pong.text));
  return std::unique_ptr<Client>(new Client(std::move(state)));
}

Result<Reply> Client::Call(std::initializer_list<std::string_view> args) {
  Queue(args);
  KF_ASSIGN(Reply reply, Read());
  if (reply.is_error()) return ServerError(reply.text);
  return reply;
}

void Client::Queue(std::span<const std::string_view> args) {
  resp::AppendCommand(state_->output, args);
  ++state_->replies_due;
}

void Client::Queue(std::initializer_list<std::string_view> args) {
  Queue(resp::Args(args.begin(), args.size()));
}

Result<Reply> Client::Read() {
  State& state = *state_;
  if (state.failure.ok()) state.stream->Send(state.output);
  state.output.clear();
  if (state.output.capacity() > kKeptRequestBytes) state.output.shrink_to_fit();
  KF_TRY(state.failure);
  Result<Reply> reply = state.reader.Read(*state.stream, state.timeout);
  state.failure = reply.status();
  if (state.replies_due > 0) --state.replies_due;
  if (state.replies_due == 0) state.reader.Detach();
  return reply;
}

void Client::set_timeout(Millis timeout) { state_->timeout = timeout; }

void Client::set_reply_limit(size_t bytes) { state_->reader.set_limit(bytes); }

Stream& Client::stream() { return *state_->stream; }

}  // namespace keyferry::net

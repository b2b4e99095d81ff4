#include "proxy/net/client.h"

#include "proxy/net/reply_reader.h"
#include "proxy/resp/writer.h"

namespace keyferry::net {
namespace {

constexpr size_t kMaxGreetingBytes = 64 << 10;
constexpr size_t kKeptRequestBytes = 1 << 20;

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

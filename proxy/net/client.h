// A control connection: commands out, replies parsed by hiredis.
#pragma once

#include <initializer_list>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/net/server_error.h"
#include "proxy/net/stream.h"

namespace keyferry::net {

inline constexpr Millis kDefaultTimeout = std::chrono::seconds(5);

// A reply beyond these limits fails the connection. The depth is the most that hiredis 0.14 reads,
// and what the reply to COMMAND takes from Redis 7.0 on.
inline constexpr size_t kMaxReplyBytes = size_t{2} << 30;
inline constexpr int kMaxReplyDepth = 8;

struct Reply {
  enum class Type { kNil, kStatus, kError, kInteger, kString, kArray };

  Type type = Type::kNil;
  int64_t integer = 0;
  std::string text;
  std::vector<Reply> elements;

  [[nodiscard]] bool is_error() const { return type == Type::kError; }
  // A nil reply where there is no such element.
  [[nodiscard]] const Reply& operator[](size_t index) const;
};

// Connects and sends AUTH if the address has a password. A refused login is kFailed.
Result<std::unique_ptr<Stream>> ConnectAndLogIn(Loop& loop, const config::Address& address,
                                                Millis timeout);

// After a failure other than an error reply, the client is of no further use.
class Client {
 public:
  // `timeout` also bounds each silence while a reply is due. A server that wants a password that
  // was not given, or does not speak RESP, is kFailed.
  static Result<std::unique_ptr<Client>> Connect(Loop& loop, const config::Address& address,
                                                 Millis timeout = kDefaultTimeout);
  ~Client();

  // An error reply becomes ServerError.
  Result<Reply> Call(std::initializer_list<std::string_view> args);

  // Pipelining: queued commands leave together at the next Read. Error replies are values here.
  void Queue(std::span<const std::string_view> args);
  void Queue(std::initializer_list<std::string_view> args);
  Result<Reply> Read();

  void set_timeout(Millis timeout);
  // Lowers the memory that one reply may take from kMaxReplyBytes.
  void set_reply_limit(size_t bytes);
  // Between calls, with no reply due, the stream may be used directly.
  Stream& stream();

 private:
  struct State;
  explicit Client(std::unique_ptr<State> state);
  std::unique_ptr<State> state_;
};

}  // namespace keyferry::net

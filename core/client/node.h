// One server of a deployment, connected when first needed.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "config/address.h"
#include "core/client/key_prefix.h"
#include "core/client/lent_arguments.h"
#include "core/client/reply.h"
#include "core/net/stream.h"
#include "core/resp/command.h"
#include "core/resp/encode.h"
#include "core/resp/info.h"

namespace keyferry {

// Connections that write for a migration have names that start with this.
inline constexpr std::string_view kWriterPrefix = "keyferry-writer-";

inline constexpr Millis kDefaultTimeout = std::chrono::seconds(5);

// Connects and sends AUTH if the address has a password. A refused login is kFailed.
Result<std::unique_ptr<net::Stream>> ConnectAndLogIn(net::Loop& loop,
                                                     const config::Address& address,
                                                     Millis timeout);

struct NodeOptions {
  std::string role;  // "source" or "target", for messages. Without one they name no server.
  Millis timeout = std::chrono::seconds(10);
  // If set, the connection takes this name and first cuts any other that has it, so that writes
  // still buffered from an earlier connection cannot land after ours.
  std::string writer;
  bool read_from_replica = false;
  KeyPrefix key_prefix;
  // For a proxy, the version of the servers behind it. It takes only commands on one key, and hangs
  // up on any other: so its INFO is taken to be empty, and its clock to be ours.
  std::optional<resp::Version> proxy;
};

// After any error but an error reply, the next call connects again.
class Node {
 public:
  Node(net::Loop& loop, config::Address address, NodeOptions options);

  // Connects at once, and never again. It has no role, so the caller names it in errors.
  static Result<std::unique_ptr<Node>> Open(net::Loop& loop, const config::Address& address,
                                            Millis timeout = kDefaultTimeout);

  // Another connection to the same server, for a thread with that loop.
  [[nodiscard]] Node CopyOn(net::Loop& loop) const {
    Node copy(loop, address_, options_);
    copy.options_.writer.clear();  // Or it would cut this one.
    return copy;
  }

  // A server that wants a password that was not given, or does not speak RESP, is kFailed.
  Status Connect();
  // From now on a broken connection stays broken.
  void ForbidReconnect() { may_connect_ = false; }
  // Notices a connection that the server has closed. No reply may be due.
  Status CheckIdle();
  [[nodiscard]] bool connected() const { return stream_ != nullptr; }
  // Closes the connection, and returns `error` with the server's name.
  Status Fail(const Status& error);

  // Pipelining: queued commands leave together at the next Read. Error replies are values here.
  void Queue(resp::Args args) { resp::AppendCommand(outbox_, args); }
  void Queue(resp::ArgList args) { resp::AppendCommand(outbox_, args); }
  Result<Reply> Read();

  // For these, no reply may be due. An error reply is a value from Send, and an error from Call.
  Result<Reply> Send(resp::Args args);
  Result<Reply> Send(resp::ArgList args) { return Send(resp::Args(args)); }
  Result<Reply> Call(resp::Args args);
  Result<Reply> Call(resp::ArgList args) { return Call(resp::Args(args)); }
  // Nil where the server refuses the command for good.
  Result<Reply> CallIfAllowed(resp::ArgList args);
  Result<resp::Info> Info(std::string_view section);
  Result<WallTime> Time();
  Status Select(Db db);
  // For a caller that sends SELECT through the stream.
  void ForgetDb() { db_.reset(); }

  net::Loop& loop() { return loop_; }
  // While connected.
  net::Stream& stream() { return *stream_; }
  [[nodiscard]] Millis timeout() const { return options_.timeout; }
  void set_timeout(Millis timeout) { options_.timeout = timeout; }
  // Lowers the memory that one reply may take from kMaxReplyBytes.
  void set_reply_limit(size_t bytes) { reply_limit_ = bytes; }
  [[nodiscard]] const config::Address& address() const { return address_; }
  [[nodiscard]] const KeyPrefix& key_prefix() const { return options_.key_prefix; }
  [[nodiscard]] std::string name() const;

  // Bytes gathered for the next write.
  std::string& outbox() { return outbox_; }
  Status SendOutbox(const LentArguments* lent = nullptr);

 private:
  Status Fence();
  [[nodiscard]] Status Named(const Status& error) const;

  net::Loop& loop_;
  config::Address address_;
  NodeOptions options_;
  std::unique_ptr<net::Stream> stream_;
  size_t reply_limit_ = kMaxReplyBytes;
  bool may_connect_ = true;
  std::optional<Db> db_;
  std::string outbox_;
};

// A connection that writes for a migration, by its name: JOB-ID_SHARD.
struct NamedWriter {
  std::string job;
  std::string id;
};
std::vector<NamedWriter> WritersIn(std::string_view client_list);
// None where CLIENT LIST is forbidden.
std::vector<NamedWriter> WritersOf(Node& node);

bool IsSentinel(const resp::Info& info);

}  // namespace keyferry

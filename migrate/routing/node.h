// One server of a deployment, connected when first needed.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "proxy/net/client.h"
#include "proxy/resp/command.h"
#include "proxy/resp/info.h"

namespace keyferry::migrate {

// Connections that write for a migration have names that start with this.
inline constexpr std::string_view kWriterPrefix = "keyferry-writer-";

struct NodeOptions {
  std::string role;  // "source" or "target", for messages.
  Millis timeout = std::chrono::seconds(10);
  // If set, the connection takes this name and first cuts any other that has it, so that writes
  // still buffered from an earlier connection cannot land after ours.
  std::string writer;
  bool read_from_replica = false;
  std::string key_prefix;
  // For a proxy, the version of the servers behind it. It takes only commands on one key, and hangs
  // up on any other: so its INFO is taken to be empty, and its clock to be ours.
  std::optional<resp::Version> proxy;
};

// Errors name the server. After any but an error reply, the next call connects again.
class Node {
 public:
  Node(net::Loop& loop, config::Address address, NodeOptions options);

  Status Connect();
  // From now on a broken connection stays broken.
  void ForbidReconnect() { may_connect_ = false; }
  // Notices a connection that the server has closed. No reply may be due.
  Status CheckIdle();
  [[nodiscard]] bool connected() const { return client_ != nullptr; }
  // Closes the connection, and returns `error` with the server's name.
  Status Fail(const Status& error);

  // No reply may be due from the stream. Send returns an error reply as a value.
  Result<net::Reply> Send(resp::Args args);
  Result<net::Reply> Call(resp::Args args);
  Result<net::Reply> Call(std::initializer_list<std::string_view> args) {
    return Call(resp::Args(args.begin(), args.size()));
  }
  Result<resp::Info> Info(std::string_view section);
  Result<WallTime> Time();
  Status Select(Db db);
  // For a caller that sends SELECT through the stream.
  void ForgetDb() { db_.reset(); }

  // While connected.
  net::Stream& stream() { return client_->stream(); }
  [[nodiscard]] Millis timeout() const { return options_.timeout; }
  void set_timeout(Millis timeout);
  [[nodiscard]] const config::Address& address() const { return address_; }
  [[nodiscard]] const std::string& key_prefix() const { return options_.key_prefix; }
  [[nodiscard]] std::string name() const { return options_.role + " " + address_.ToString(); }

  // Bytes gathered for the next write.
  std::string& outbox() { return outbox_; }

 private:
  Status Fence();

  net::Loop& loop_;
  config::Address address_;
  NodeOptions options_;
  std::unique_ptr<net::Client> client_;
  bool may_connect_ = true;
  std::optional<Db> db_;
  std::string outbox_;
};

// A connection that writes for a migration, by its name: JOB-ID_SHARD.
struct Writer {
  std::string job;
  std::string id;
};
std::vector<Writer> WritersIn(std::string_view client_list);
// None where CLIENT LIST is forbidden.
std::vector<Writer> WritersOf(Node& node);

bool IsSentinel(const resp::Info& info);

// Of an array in which names and values alternate; empty if absent.
std::string_view FieldOf(const net::Reply& entry, std::string_view name);

// From the two parts of a TIME reply.
std::optional<WallTime> ParseTime(std::string_view seconds, std::string_view microseconds);

}  // namespace keyferry::migrate

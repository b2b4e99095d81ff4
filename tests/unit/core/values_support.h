// For the tests of migrate/values: a real server on a Unix socket of its own.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "core/values/fingerprint.h"
#include "core/values/rebuild.h"

namespace keyferry::values::test {

using Words = std::vector<std::string>;

// Every command must succeed.
class Server {
 public:
  // `side` is SOURCE or TARGET, and picks the program as in the end-to-end tests.
  explicit Server(const std::string& side);
  ~Server();

  Reply Do(const Words& words);
  // The words are split at spaces.
  Reply Line(std::string_view line);
  Result<Reply> Call(resp::Args args);
  Caller caller();

  [[nodiscard]] resp::Version version() const { return version_; }

 private:
  std::string folder_;
  pid_t pid_ = 0;
  net::Loop loop_;
  std::unique_ptr<Node> client_;
  resp::Version version_;
};

// Keys of every kind and encoding that `version` can hold, each with different content.
Words Fill(Server& server, resp::Version version);

// A key's DUMP, opened.
class Dumped {
 public:
  Dumped(Server& server, const std::string& key);
  rdb::Value& value() { return payload_->value(); }

 private:
  std::string bytes_;
  std::unique_ptr<rdb::Payload> payload_;
};

class ServerSink : public CommandSink {
 public:
  ServerSink(Server& server, std::string key) : server_(server), key_(std::move(key)) {}
  Status Send(resp::Args args) override;
  Status ExpireField(std::string_view field, Deadline deadline) override;

  size_t largest_command = 0;

 private:
  Server& server_;
  std::string key_;
};

}  // namespace keyferry::values::test

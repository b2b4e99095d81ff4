// Connections in memory, to servers that answer at once. Any command can be made to cut one.
#pragma once

#include <functional>
#include <map>
#include <mutex>

#include "core/client/reply.h"
#include "core/resp/command.h"
#include "core/resp/encode.h"

namespace keyferry::test {

inline std::string Bulk(std::string_view text) {
  std::string out;
  resp::AppendBulk(out, text);
  return out;
}

inline config::Address AddressOf(uint16_t port) {
  config::Address address;
  address.tcp = {"fake", port};
  return address;
}

class FakeStream final : public net::Stream {
 public:
  // Gives the reply to a command, or nothing to cut the connection.
  using Peer = std::function<std::optional<std::string>(resp::Args)>;

  FakeStream(net::Loop& loop, Peer peer, std::string input = "")
      : loop_(loop), peer_(std::move(peer)), input_(std::move(input)) {}

  void Send(std::string_view bytes) override {
    sent_ += bytes;
    while (state_.ok() && scanner_.Next(sent_) == resp::Scan::kDone) {
      const auto reply = peer_(scanner_.args());
      if (!reply) state_ = {Code::kRetry, "connection closed"};
      input_ += reply.value_or("");
      sent_.erase(0, scanner_.raw().size());
    }
  }
  [[nodiscard]] std::string_view input() const override {
    return std::string_view(input_).substr(consumed_);
  }
  void Consume(size_t bytes) override { consumed_ += bytes; }
  Status Fill(Millis timeout) override {
    return state_.ok() ? loop_.WaitUntil([] { return false; }, timeout) : state_;
  }
  [[nodiscard]] size_t unsent() const override { return 0; }
  Status Drain(size_t, Millis) override { return state_; }
  Status AcceptTls(const config::Tls&, Millis) override { return {Code::kFailed, "no TLS"}; }
  const Status& state() const override { return state_; }
  net::Loop& loop() override { return loop_; }
  [[nodiscard]] const config::HostPort& peer() const override { return address_; }

 private:
  net::Loop& loop_;
  Peer peer_;
  std::string input_;
  size_t consumed_ = 0;
  std::string sent_;
  resp::CommandScanner scanner_;
  Status state_;
  config::HostPort address_;
};

inline Reply ReplyOf(std::string bytes) {
  net::Loop loop;
  FakeStream stream(loop, {}, std::move(bytes));
  const auto buffer = std::make_shared<ReplyBuffer>();
  return buffer->Read(stream, Millis(0)).ok() ? Reply(buffer) : Reply();
}

// Safe from any thread. Servers answer one command at a time.
class FakeNetwork final : public net::Network {
 public:
  enum class Cut { kBeforeItRuns, kBeforeItsReply };
  // Is called for each connection, and gives what answers on it.
  using Server = std::function<std::function<std::string(resp::Args)>()>;

  void Listen(uint16_t port, Server server) { servers_[port] = std::move(server); }

  // The command after `count` more loses its connection.
  void CutAfter(int count, Cut how) {
    const std::lock_guard lock(mutex_);
    commands_left_ = count;
    how_ = how;
  }
  // Whether that has happened. If not, it no longer will.
  bool TakeCut() {
    const std::lock_guard lock(mutex_);
    return std::exchange(commands_left_, -1) < 0;
  }

  Result<std::unique_ptr<net::Stream>> Connect(net::Loop& loop,
                                               const config::Address& address) override {
    const auto server = servers_.find(address.tcp.port);
    if (server == servers_.end()) return Status(Code::kRetry, "connection refused");
    const auto peer = [this,
                       answer = server->second()](resp::Args args) -> std::optional<std::string> {
      const std::lock_guard lock(mutex_);
      if (commands_left_ < 0 || commands_left_-- > 0) return answer(args);
      if (how_ == Cut::kBeforeItsReply) answer(args);
      return std::nullopt;
    };
    return std::unique_ptr<net::Stream>(std::make_unique<FakeStream>(loop, peer));
  }

 private:
  std::map<uint16_t, Server> servers_;
  std::mutex mutex_;
  int commands_left_ = -1;
  Cut how_ = Cut::kBeforeItRuns;
};

}  // namespace keyferry::test

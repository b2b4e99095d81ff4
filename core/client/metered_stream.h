// A connection that counts the commands that it sends and the bytes that it reads.
#pragma once

#include <memory>

#include "core/net/stream.h"
#include "core/resp/command.h"

namespace keyferry {

// Each Send must be of whole commands.
class MeteredStream final : public net::Stream {
 public:
  MeteredStream(std::unique_ptr<net::Stream> stream, std::shared_ptr<config::Usage> usage)
      : stream_(std::move(stream)), usage_(std::move(usage)) {}

  void Consume(size_t bytes) override {
    usage_->bytes_read.fetch_add(bytes, std::memory_order_relaxed);
    stream_->Consume(bytes);
  }
  void Send(std::string_view bytes) override {
    stream_->Send(bytes);
    uint64_t commands = 0;
    for (scanner_.Reset(); scanner_.Next(bytes) == resp::Scan::kDone;
         bytes.remove_prefix(scanner_.raw().size())) {
      commands += scanner_.args().empty() ? 0 : 1;
    }
    usage_->commands.fetch_add(commands, std::memory_order_relaxed);
  }

  Status AcceptTls(const config::Tls& settings, Millis timeout) override {
    return stream_->AcceptTls(settings, timeout);
  }
  [[nodiscard]] std::string_view input() const override { return stream_->input(); }
  Status Fill(Millis timeout) override { return stream_->Fill(timeout); }
  [[nodiscard]] size_t unsent() const override { return stream_->unsent(); }
  Status Drain(size_t at_most, Millis timeout) override { return stream_->Drain(at_most, timeout); }
  const Status& state() const override { return stream_->state(); }
  net::Loop& loop() override { return stream_->loop(); }
  [[nodiscard]] const config::HostPort& peer() const override { return stream_->peer(); }

 private:
  std::unique_ptr<net::Stream> stream_;
  std::shared_ptr<config::Usage> usage_;
  resp::CommandScanner scanner_;
};

}  // namespace keyferry

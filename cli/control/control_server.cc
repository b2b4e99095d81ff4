#include "cli/control/control_server.h"

#include <mutex>
#include <system_error>
#include <utility>

#include "cli/control/json.h"

namespace keyferry::cli::control {
namespace {

constexpr Millis kRequestTimeout = std::chrono::seconds(5);
constexpr Millis kClosingTimeout = std::chrono::seconds(5);
constexpr size_t kMaxQueuedBytes = size_t{256} << 10;

std::string LastLine(ControlReply reply) {
  reply.last = true;
  return ToLine(reply);
}

// Replies on their way from the thread that does the job to the one that watches the client.
class Outbox {
 public:
  explicit Outbox(net::Loop& reader) : reader_(reader) {}

  // A stop ends the wait for room, but the line still goes in.
  void Put(net::Loop& writer, const std::string& line, bool last) {
    if (!last && size() >= kMaxQueuedBytes) {
      writer.WaitUntil([this] { return size() < kMaxQueuedBytes; }, net::kForever).Ignore();
    }
    const std::lock_guard lock(mutex_);
    lines_ += line;
    ended_ = last;
    reader_.Wake();
  }

  // The lines so far, and whether they include the last.
  std::pair<std::string, bool> Take() {
    const std::lock_guard lock(mutex_);
    return {std::exchange(lines_, {}), ended_};
  }

  size_t size() {
    const std::lock_guard lock(mutex_);
    return lines_.size();
  }

 private:
  net::Loop& reader_;
  std::mutex mutex_;
  std::string lines_;
  bool ended_ = false;
};

}  // namespace

ControlServer::ControlServer(std::unique_ptr<net::Listener> listener, Handler handler)
    : handler_(std::move(handler)),
      acceptor_(std::move(listener),
                {.name = "control",
                 .max_connections = kMaxClients,
                 .refusal = LastLine(ControlReply::From(Error(
                     Code::kFailed, "keyferry is serving {} commands already", kMaxClients)))},
                [this](net::Stream& client) { Converse(client); }) {}

ControlServer::~ControlServer() {
  net::Loop loop;
  const net::Notifier::Subscription subscription(changes_, loop);
  closing_ = true;
  changes_.Notify();
  loop.WaitUntil([this] { return requests_ == 0; }, kClosingTimeout).Ignore();
}

void ControlServer::Converse(net::Stream& client) {
  const Result<std::string> line = ReadLine(client, kMaxRequestBytes, kRequestTimeout);
  const Result<Request> request = line.ok() ? RequestFromLine(*line) : line.status();
  ++requests_;
  try {
    if (request.ok()) Relay(client, *request);
  } catch (const std::system_error& error) {
    client.Send(LastLine(ControlReply::From(Error(Code::kFailed, "no thread: {}", error.what()))));
  }
  if (!request.ok()) client.Send(LastLine(ControlReply::From(request.status())));
  client.Drain(0, net::kForever).Ignore();
  --requests_;
  changes_.Notify();
}

void ControlServer::Relay(net::Stream& client, const Request& request) {
  Outbox outbox(client.loop());
  std::atomic<int> gos = 0;
  std::atomic<bool> parted = false;  // After the first go, which no longer cancels the job.
  const net::Notifier::Subscription subscription(changes_, client.loop());
  net::Worker job("request", [&](net::Loop& loop) {
    const auto emit = [&](const ControlReply& reply) { outbox.Put(loop, ToLine(reply), false); };
    int awaited = 0;
    const auto await_go = [&](Millis timeout) -> Status {
      emit({.ready = true});
      ++awaited;
      KF_TRY(loop.WaitUntil([&] { return gos >= awaited || parted; }, timeout));
      return gos >= awaited ? Status() : Error(Code::kFailed, "the client did not say go");
    };
    outbox.Put(loop, LastLine(handler_(loop, request, {emit, await_go})), true);
  });
  const auto says_go = [&] { return client.input().starts_with(kGoLine); };
  const auto objects = [&] {
    return !says_go() && (!kGoLine.starts_with(client.input()) || !client.state().ok());
  };
  const auto must_cancel = [&] {
    return !job.loop().stopping() && (closing_ || (objects() && gos == 0));
  };
  const auto parts = [&] { return gos > 0 && !parted && objects(); };
  const auto can_send = [&] {
    return outbox.size() > 0 && (client.unsent() < kMaxQueuedBytes || !client.state().ok());
  };
  const auto has_news = [&] { return says_go() || must_cancel() || parts() || can_send(); };
  while (client.loop().WaitUntil(has_news, net::kForever).ok()) {
    for (; says_go(); ++gos) client.Consume(kGoLine.size());
    if (parts()) parted = true;
    if (must_cancel()) job.loop().RequestStop();
    const auto [lines, ended] = can_send() ? outbox.Take() : std::pair<std::string, bool>();
    job.loop().Wake();
    if (client.state().ok()) client.Send(lines);
    if (ended) return;
  }
}

}  // namespace keyferry::cli::control

#include "cli/control/control_server.h"

#include <mutex>
#include <system_error>
#include <utility>

#include "cli/control/http_call.h"
#include "cli/control/json.h"
#include "core/base/log.h"
#include "core/net/tls.h"

namespace keyferry::cli::control {
namespace {

constexpr Millis kRequestTimeout = std::chrono::seconds(5);
constexpr Millis kClosingTimeout = std::chrono::seconds(5);
constexpr Millis kBetweenBeats = std::chrono::seconds(1);
constexpr Millis kLastReplyTimeout = std::chrono::minutes(10);
constexpr size_t kDifferencesInResponse = 1000;
constexpr size_t kMaxQueuedBytes = size_t{256} << 10;

std::string LastLine(ControlReply reply) {
  reply.last = true;
  return ToLine(reply);
}

std::string LastResponse(const ControlReply& reply) {
  return HttpResponse(HttpStatusOf(reply.code), ReplyToBody(reply));
}

Status TooManyClients(size_t most) {
  return Error(Code::kFailed, "keyferry is serving {} commands already", most);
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

ControlServer::ControlServer(std::unique_ptr<net::Listener> socket, Handler handler)
    : handler_(std::move(handler)) {
  if (!socket) return;
  socket_.emplace(std::move(socket),
                  net::Acceptor::Options{"control", kMaxClients,
                                         LastLine(ControlReply::From(TooManyClients(kMaxClients)))},
                  [this](net::Stream& client) { Converse(client, Manner::kLines); });
}

Status ControlServer::OpenPort(const config::ControlOptions& options) {
  if (!options.address) return {};
  if (options.tls.enabled) KF_TRY(net::TlsSession::ForServer(options.tls).status().In("--control"));
  KF_ASSIGN(auto listener, net::Listener::OnTcp(*options.address).In("--control"));
  const ControlReply busy = ControlReply::From(TooManyClients(kMaxHttpClients).As(Code::kRetry));
  port_.emplace(std::move(listener),
                net::Acceptor::Options{"control-port", kMaxHttpClients, LastResponse(busy),
                                       /*public_port=*/true},
                [this, options](net::Stream& client) { ConverseInHttp(client, options); });
  log::Info("taking commands at {}", port_->address().ToString());
  return {};
}

ControlServer::~ControlServer() {
  net::Loop loop;
  const net::Notifier::Subscription subscription(changes_, loop);
  closing_ = true;
  changes_.Notify();
  loop.WaitUntil([this] { return requests_ == 0; }, kClosingTimeout).Ignore();
}

void ControlServer::Converse(net::Stream& client, Manner manner) {
  const Result<std::string> line = ReadLine(client, kMaxRequestBytes, kRequestTimeout);
  Serve(client, line.ok() ? RequestFromLine(*line) : line.status(), manner);
}

void ControlServer::ConverseInHttp(net::Stream& client, const config::ControlOptions& options) {
  const SteadyTime give_up = SteadyNow() + kRequestTimeout;
  if (options.tls.enabled && !client.AcceptTls(options.tls, kRequestTimeout).ok()) return;
  std::optional<HttpCall> call;
  while (!(call = ReadHttpCall(client.input(), options.token, !options.tls.ca_file.empty()))) {
    if (Until(give_up) <= Millis(0) || !client.Fill(Until(give_up)).ok()) return;
  }
  client.Consume(call->used);
  if (!call->refusal.empty()) {
    client.Send(
        HttpResponse(call->status, ReplyToBody({.code = Code::kUsage, .error = call->refusal})));
    // Closing on unread input could destroy the answer.
    client.loop().WaitUntil([&] { return !client.state().ok(); }, kBetweenBeats).Ignore();
  } else if (call->status == HttpStatusOf(Code::kOk)) {
    Serve(client, call->request, Manner::kOneResponse);
  } else {
    client.Send(HttpResponse(call->status, ""));
    Converse(client, Manner::kLinesWithBeats);
  }
}

void ControlServer::Serve(net::Stream& client, const Result<Request>& request, Manner manner) {
  const auto refuse = [&](const Status& why) {
    client.Send(manner == Manner::kOneResponse ? LastResponse(ControlReply::From(why))
                                               : LastLine(ControlReply::From(why)));
  };
  ++requests_;
  try {
    request.ok() ? Relay(client, *request, manner) : refuse(request.status());
  } catch (const std::system_error& error) {
    refuse(Error(Code::kFailed, "no thread: {}", error.what()));
  }
  client.Drain(0, manner == Manner::kLines ? net::kForever : kLastReplyTimeout).Ignore();
  --requests_;
  changes_.Notify();
}

void ControlServer::Relay(net::Stream& client, const Request& request, Manner manner) {
  const bool one_response = manner == Manner::kOneResponse;
  Outbox outbox(client.loop());
  std::atomic<int> gos = 0;
  std::atomic<bool> parted = false;  // After the first go, which no longer cancels the job.
  std::atomic<bool> said_no = false;
  const net::Notifier::Subscription subscription(changes_, client.loop());
  net::Worker job("request", [&](net::Loop& loop) {
    std::vector<migrate::Difference> differences;
    const auto emit = [&](const ControlReply& reply) {
      if (!one_response) outbox.Put(loop, ToLine(reply), false);
      if (one_response && reply.difference && differences.size() < kDifferencesInResponse)
        differences.push_back(*reply.difference);
    };
    int awaited = 0;
    const auto await_go = [&](Millis timeout) -> Status {
      emit({.ready = true});
      ++awaited;
      if (one_response && !loop.stopping()) ++gos;
      Status waited = loop.WaitUntil([&] { return gos >= awaited || parted; }, timeout);
      if (gos >= awaited) return {};
      if (awaited == 1 && !waited.ok()) return waited;
      return Error(said_no ? Code::kFailed : Code::kGone, "the client did not say go");
    };
    ControlReply last = handler_(loop, request, {emit, await_go});
    last.differences = std::move(differences);
    outbox.Put(loop, one_response ? LastResponse(last) : LastLine(last), true);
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
  for (;;) {
    const Status waited = client.loop().WaitUntil(
        has_news, manner == Manner::kLinesWithBeats ? kBetweenBeats : net::kForever);
    if (waited.Is(Code::kStopped)) return;
    if (!waited.ok() && client.state().ok() && client.unsent() == 0)
      client.Send(ToLine(ControlReply()));
    for (; says_go(); ++gos) client.Consume(kGoLine.size());
    if (parts()) {
      said_no = client.input().starts_with('\n');
      parted = true;
    }
    if (must_cancel()) job.loop().RequestStop();
    const auto [lines, ended] = can_send() ? outbox.Take() : std::pair<std::string, bool>();
    job.loop().Wake();
    if (client.state().ok()) client.Send(lines);
    if (ended) return;
  }
}

}  // namespace keyferry::cli::control

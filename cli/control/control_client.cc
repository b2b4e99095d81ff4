#include "cli/control/control_client.h"

#include <unistd.h>

#include <cerrno>

#include "cli/control/folder_lock.h"
#include "cli/control/http_call.h"
#include "cli/control/json.h"
#include "core/base/text.h"

namespace keyferry::cli::control {
namespace {

constexpr Millis kAnswerTimeout = std::chrono::seconds(5);
constexpr Millis kRetryPause{50};
// A difference holds its key three times over, and a key can be 512 MiB.
constexpr size_t kMaxReplyBytes = size_t{4} << 30;

Status NothingRunning(const std::string& dir) {
  if (access(SocketPath(dir).c_str(), W_OK) != 0 && errno == EACCES) {
    return Error(Code::kFailed, "the data folder {} belongs to another user", dir);
  }
  const Result<migrate::Report> last = ReadLastReport(dir);
  if (!last.ok() && FolderLock::IsHeld(dir)) {
    return Error(Code::kGone,
                 "a keyferry holds {}, but does not answer on {}; unless it is just starting, that "
                 "socket has been removed, and a restart makes it again",
                 dir, SocketPath(dir));
  }
  if (!last.ok()) return Error(Code::kGone, "no keyferry is running in {}", dir);
  return HasEnded(dir, *last);
}

Status Explain(const Status& error, const Whereabouts& place) {
  if (error.Is(Code::kStopped)) return Error(Code::kStopped, "interrupted");
  if (error.Is(Code::kTimeout))
    return Error(Code::kTimeout, "keyferry {} does not answer", place.where());
  if (error.Is(Code::kRetry))
    return Error(Code::kRetry, "keyferry {} ended before it answered", place.where());
  return error.In(place.at ? "keyferry " + place.where() : SocketPath(place.dir));
}

}  // namespace

Status HasEnded(const std::string& dir, const migrate::Report& last) {
  return Error(Code::kGone, "no keyferry is running in {}; the last one {}", dir,
               last.state == migrate::State::kDone ? "finished its job" : "failed: " + last.error);
}

Result<Call> Call::Connect(net::Loop& loop, const Whereabouts& place) {
  const config::Address socket{.kind = config::Address::Kind::kUnix, .path = SocketPath(place.dir)};
  auto stream = net::Stream::Connect(loop, place.at.value_or(socket), kAnswerTimeout);
  if (stream.status().Is(Code::kRetry) && !place.at) return NothingRunning(place.dir);
  if (stream.status().Is(Code::kRetry))
    return Error(Code::kGone, "keyferry {} does not answer: {}", place.where(),
                 stream.status().message());
  if (!stream.ok()) return Explain(stream.status(), place);
  Call call(place, std::move(*stream));
  if (const Status opened = place.at ? call.OpenSession() : Status(); !opened.ok())
    return Explain(opened, place);
  return call;
}

Status Call::OpenSession() {
  const config::Address at = place_.at.value_or(config::Address());
  const std::string& token = at.login.password;
  stream_->Send(fmt::format(
      "GET /v1/session HTTP/1.1\r\nHost: {}\r\n{}Connection: Upgrade\r\nUpgrade: {}\r\n\r\n",
      at.tcp.ToString(), token.empty() ? "" : "Authorization: Bearer " + token + "\r\n",
      kSessionProtocol));
  const SteadyTime give_up = SteadyNow() + kAnswerTimeout;
  const Result<std::string> first = ReadLine(*stream_, kMaxHeaderBytes, kAnswerTimeout);
  if (first.status().Is(Code::kRetry) && !at.tls.enabled)
    return Error(Code::kFailed, "it closed the connection; if it has TLS, give --at-tls-ca");
  KF_TRY(first);
  for (std::string line = *first; first->starts_with("HTTP/1.1 ") && line != "\r";) {
    if (Until(give_up) <= Millis(0)) return {Code::kTimeout, "timed out"};
    KF_ASSIGN(line, ReadLine(*stream_, kMaxHeaderBytes, Until(give_up)));
  }
  if (first->starts_with("HTTP/1.1 101 ")) return {};
  const Result<std::string> body = ReadLine(*stream_, kMaxHeaderBytes, Until(give_up));
  const Result<ControlReply> refusal = body.ok() ? ReplyFromLine(*body) : body.status();
  return Error(
      Code::kFailed, "{}",
      refusal.ok() ? refusal->error : "this is no --control port; it answers " + Quote(*first));
}

void Call::Start(Request request) {
  request.pair = place_.pair;
  stream_->Send(ToLine(request));
  heard_ = SteadyNow();
}

Millis Call::patience() const { return place_.at ? Until(heard_ + kAnswerTimeout) : net::kForever; }

Result<ControlReply> Call::Next(Millis timeout) {
  // A long reply may take its time, as long as it keeps coming.
  const SteadyTime give_up = SteadyNow() + timeout;
  for (size_t seen = 0; place_.at && stream_->input().find('\n', seen) == std::string_view::npos &&
                        seen < kMaxReplyBytes;) {
    seen = stream_->input().size();
    if (!stream_->Fill(std::min(Until(give_up), patience())).ok()) break;
    heard_ = SteadyNow();
  }
  const Result<std::string> line =
      ReadLine(*stream_, kMaxReplyBytes, place_.at ? Millis(0) : timeout);
  Result<ControlReply> reply = line.ok() ? ReplyFromLine(*line) : line.status();
  if (!reply.ok()) return Explain(reply.status(), place_);
  heard_ = SteadyNow();
  return reply;
}

bool Call::has_news() const {
  return stream_->input().find('\n') != std::string_view::npos || !stream_->state().ok() ||
         patience() <= Millis(0);
}

Result<ControlReply> Ask(net::Loop& loop, const Whereabouts& place, const Request& request,
                         const std::function<void(const ControlReply&)>& on_the_way,
                         Millis timeout) {
  KF_ASSIGN(Call call, Call::Connect(loop, place));
  call.Start(request);
  for (const SteadyTime give_up = SteadyNow() + timeout;;) {
    Result<ControlReply> reply = call.Next(Until(give_up));
    if (!reply.ok() || reply->last) return reply;
    if (on_the_way) on_the_way(*reply);
  }
}

Result<migrate::Report> AskForReport(net::Loop& loop, const Whereabouts& place,
                                     const std::vector<std::string>& only) {
  Result<ControlReply> reply = Ask(loop, place, {.only = only}, {}, kAnswerTimeout);
  if (reply.status().Is(Code::kRetry)) {  // It was ending just then.
    KF_TRY(loop.Sleep(kRetryPause));
    reply = Ask(loop, place, {.only = only}, {}, kAnswerTimeout);
  }
  KF_TRY(reply);
  KF_TRY(reply->status());
  std::optional<migrate::Report>& report = reply->report;
  if (!report) return Error(Code::kDamaged, "keyferry {} sent no report", place.where());
  return std::move(*report);
}

}  // namespace keyferry::cli::control

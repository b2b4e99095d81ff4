#include "cli/control/control_client.h"

#include <unistd.h>

#include <cerrno>

#include "cli/control/folder_lock.h"
#include "cli/control/json.h"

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
  return Error(
      Code::kGone, "no keyferry is running in {}; the last one {}", dir,
      last->state == migrate::State::kDone ? "finished its job" : "failed: " + last->error);
}

Status Explain(const Status& error, const std::string& dir) {
  if (error.Is(Code::kStopped)) return Error(Code::kStopped, "interrupted");
  if (error.Is(Code::kTimeout)) return Error(Code::kTimeout, "keyferry in {} does not answer", dir);
  if (error.Is(Code::kRetry))
    return Error(Code::kRetry, "keyferry in {} ended before it answered", dir);
  return error.In(SocketPath(dir));
}

}  // namespace

Result<Call> Call::Start(net::Loop& loop, const std::string& dir, const Request& request) {
  const config::Address socket{.kind = config::Address::Kind::kUnix, .path = SocketPath(dir)};
  auto stream = net::Stream::Connect(loop, socket, kAnswerTimeout);
  if (stream.status().Is(Code::kRetry)) return NothingRunning(dir);
  if (!stream.ok()) return Explain(stream.status(), dir);
  (*stream)->Send(ToLine(request));
  return Call(dir, std::move(*stream));
}

Result<ControlReply> Call::Next(Millis timeout) {
  const Result<std::string> line = ReadLine(*stream_, kMaxReplyBytes, timeout);
  Result<ControlReply> reply = line.ok() ? ReplyFromLine(*line) : line.status();
  if (!reply.ok()) return Explain(reply.status(), dir_);
  return reply;
}

bool Call::has_news() const {
  return stream_->input().find('\n') != std::string_view::npos || !stream_->state().ok();
}

Result<ControlReply> Ask(net::Loop& loop, const std::string& dir, const Request& request,
                         const std::function<void(const ControlReply&)>& on_the_way,
                         Millis timeout) {
  KF_ASSIGN(Call call, Call::Start(loop, dir, request));
  while (true) {
    Result<ControlReply> reply = call.Next(timeout);
    if (!reply.ok() || reply->last) return reply;
    if (on_the_way) on_the_way(*reply);
  }
}

Result<migrate::Report> AskForReport(net::Loop& loop, const std::string& dir) {
  Result<ControlReply> reply = Ask(loop, dir, {}, {}, kAnswerTimeout);
  if (reply.status().Is(Code::kRetry)) {  // It was ending just then.
    KF_TRY(loop.Sleep(kRetryPause));
    reply = Ask(loop, dir, {}, {}, kAnswerTimeout);
  }
  KF_TRY(reply);
  KF_TRY(reply->status());
  std::optional<migrate::Report>& report = reply->report;
  if (!report) return Error(Code::kDamaged, "keyferry in {} sent no report", dir);
  return std::move(*report);
}

}  // namespace keyferry::cli::control

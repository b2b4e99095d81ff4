#include "cli/commands/serve.h"

#include "cli/control/data_folder.h"
#include "cli/control/json.h"
#include "cli/control/server.h"
#include "cli/output/console.h"
#include "cli/output/progress.h"
#include "cli/web/ports.h"
#include "migrate/run/sidecar.h"
#include "proxy/base/log.h"

namespace keyferry::cli {
namespace {

using control::Reply;
using migrate::Report;
using migrate::Sidecar;
using migrate::State;

constexpr Millis kStatusPeriod{200};
constexpr Millis kBusyLogPeriod = std::chrono::seconds(10);
constexpr Millis kInSyncLogPeriod = std::chrono::minutes(5);
// A lag that hovers at the threshold must not fill the log.
constexpr Millis kShortestLogPeriod = std::chrono::seconds(1);
// The client gives up first, so that its go never reaches one sidecar in time and another too late.
constexpr Millis kGoAllowance = std::chrono::seconds(2);

template <typename T>
Reply ReplyWith(std::optional<T> Reply::*field, const Result<T>& result) {
  Reply reply = Reply::From(result.status());
  if (result.ok()) reply.*field = *result;
  return reply;
}

Reply ReplyWithReport(const Status& status, const Sidecar& sidecar) {
  Reply reply = Reply::From(status);
  reply.report = sidecar.report();
  return reply;
}

Reply CutOver(Sidecar& sidecar, net::Loop& loop, const control::Request& request,
              const control::Channel& client) {
  const auto on_step = [&](const std::string& step) { client.emit({.step = step}); };
  const auto consent = [&] {
    if (request.command != control::Command::kJointCutover) return Status();
    return client.await_go(request.cutover.timeout + kGoAllowance).In("waiting for the others");
  };
  return ReplyWith(&Reply::outcome, sidecar.Cutover(loop, request.cutover, on_step, consent));
}

Reply Answer(Sidecar& sidecar, net::Loop& loop, const control::Request& request,
             const control::Channel& client) {
  switch (request.command) {
    case control::Command::kStatus:
      return ReplyWithReport({}, sidecar);
    case control::Command::kWait:
      return ReplyWithReport(sidecar.WaitInSync(loop, request.timeout), sidecar);
    case control::Command::kVerify: {
      const migrate::VerifyObserver observer{
          [&](const migrate::Difference& difference) { client.emit({.difference = difference}); },
          [&](uint64_t done, uint64_t total) {
            client.emit({.progress = {{done, total}}});
          }};
      return ReplyWith(&Reply::findings, sidecar.Verify(loop, request.verify, observer));
    }
    case control::Command::kCutover:
    case control::Command::kJointCutover:
      return CutOver(sidecar, loop, request, client);
    case control::Command::kLimit:
      return ReplyWithReport(sidecar.Limit(request.rate), sidecar);
    case control::Command::kRewrite:
      break;
  }
  return ReplyWithReport(sidecar.Rewrite(loop), sidecar);
}

// A live line on a terminal. Elsewhere, a log line for each new state and now and then between.
void ShowProgress(net::Loop& loop, const Sidecar& sidecar) {
  LiveLine live;
  ProgressLine progress;
  State logged_state = State::kConnecting;
  SteadyTime logged_at = SteadyNow();
  while (loop.Sleep(kStatusPeriod).ok()) {
    const Report report = sidecar.report();
    if (report.state == State::kFailed || report.state == State::kDone) continue;
    const std::string line = progress.Next(SteadyNow(), report);
    live.Show(line);
    const Millis period = report.state != logged_state     ? kShortestLogPeriod
                          : report.state == State::kInSync ? kInSyncLogPeriod
                                                           : kBusyLogPeriod;
    if (LiveLine::Available() || Since(logged_at) < period) continue;
    log::Info("{}", line);
    logged_state = report.state;
    logged_at = SteadyNow();
  }
}

// Whether the folder records that this very migration was cut over. A further start is refused,
// and that refusal must not turn its `done` into `failed`.
bool WasCutOver(const config::Options& options) {
  const Result<Report> last = ReadLastReport(options.dir);
  const bool from_server = options.source && options.source->kind != config::Address::Kind::kFile;
  return last.ok() && last->state == State::kDone && from_server && !last->shards.empty() &&
         !last->shards.front().protocol.empty();
}

Report ReportAtExit(const Sidecar& sidecar, const Status& ending) {
  Report report = sidecar.report();
  if (ending.ok()) return report;
  report.state = State::kFailed;
  report.error = ending.message();
  report.lag.reset();
  report.lag_bytes.reset();
  return report;
}

Status RunSidecar(const Invocation& invocation, Sidecar& sidecar) {
  KF_ASSIGN(const Ports ports, Ports::Open(invocation.options, sidecar));
  const net::Worker display("progress", [&](net::Loop& loop) { ShowProgress(loop, sidecar); });
  const Status ending = sidecar.Run(invocation.loop);
  return ending.Is(Code::kStopped) ? Status() : ending;
}

}  // namespace

Result<Exit> Serve(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  const auto lock = FolderLock::Take(invocation.loop, options.dir);
  if (lock.status().Is(Code::kStopped)) return Exit::kFine;
  KF_TRY(lock);
  const bool keeps_record = WasCutOver(options);
  if (!keeps_record) KF_TRY(RemoveLastReport(options.dir));

  Sidecar sidecar(io::RealFileSystem(), options);
  KF_ASSIGN(auto listener, net::Listener::OnUnix(SocketPath(options.dir)));
  const control::Server server(std::move(listener), std::bind_front(Answer, std::ref(sidecar)));
  const Status ending = RunSidecar(invocation, sidecar);

  // Written while the socket still answers, so that `status` always finds one or the other.
  const Report report = ReportAtExit(sidecar, ending);
  if (report.state == State::kDone || (report.state == State::kFailed && !keeps_record)) {
    const Status written = WriteLastReport(options.dir, report);
    if (!written.ok())
      log::Warn("`status` will not know how this run ended: {}", written.message());
  }
  if (options.json) Print(ReportToJson(report) + "\n");
  KF_TRY(ending);
  log::Info("{}", report.state == State::kDone ? "done" : "stopped; the same command resumes");
  return Exit::kFine;
}

}  // namespace keyferry::cli

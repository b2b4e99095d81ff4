#include "cli/commands/serve.h"

#include "cli/control/data_folder.h"
#include "cli/control/json.h"
#include "cli/control/server.h"
#include "cli/output/console.h"
#include "cli/output/progress.h"
#include "cli/process/service_manager.h"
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
// A start that waits for a server must not hold up the machine's boot.
constexpr Millis kLongestStart = std::chrono::seconds(10);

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
    case control::Command::kResync:
      return ReplyWithReport(sidecar.AcceptReset(), sidecar);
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

// Ready means that the servers were accepted, so a wrong address fails `systemctl start` itself.
// It does not mean in sync, which may take hours.
void InformManager(net::Loop& loop, const Sidecar& sidecar, ServiceManager& manager) {
  ProgressLine progress;
  const SteadyTime start = SteadyNow();
  while (manager.present() && loop.Sleep(kStatusPeriod).ok()) {
    const bool ready = !sidecar.feeds().empty() || Since(start) > kLongestStart;
    manager.Tell(progress.Next(SteadyNow(), sidecar.report()), ready);
  }
}

// The folder's record of a cutover. A further start is refused, and that refusal must not turn its
// `done` into `failed`.
std::optional<Report> RecordOfCutover(const config::Options& options) {
  const Result<Report> last = ReadLastReport(options.dir);
  const bool from_server = options.source && options.source->kind != config::Address::Kind::kFile;
  const bool cut_over = last.ok() && last->state == State::kDone && from_server &&
                        !last->shards.empty() && !last->shards.front().protocol.empty();
  return cut_over ? std::optional(*last) : std::nullopt;
}

bool HasSameServers(const Report& report, const config::Options& options) {
  if (!options.source || !options.target) return false;
  std::string sources = options.source->ToString();
  for (const config::Address& more : options.more_sources) sources += ", " + more.ToString();
  return report.source == sources && report.target == options.target->ToString();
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

Status RunSidecar(const Invocation& invocation, Sidecar& sidecar, ServiceManager& manager) {
  KF_ASSIGN(const Ports ports, Ports::Open(invocation.options, sidecar));
  const net::Worker display("progress", [&](net::Loop& loop) { ShowProgress(loop, sidecar); });
  const net::Worker informer("notify",
                             [&](net::Loop& loop) { InformManager(loop, sidecar, manager); });
  const Status ending = sidecar.Run(invocation.loop);
  return ending.Is(Code::kStopped) ? Status() : ending;
}

Result<Report> RunAndRecord(const Invocation& invocation, bool keeps_record,
                            ServiceManager& manager) {
  const config::Options& options = invocation.options;
  if (!keeps_record) KF_TRY(RemoveLastReport(options.dir));

  Sidecar sidecar(io::RealFileSystem(), options);
  KF_ASSIGN(auto listener, net::Listener::OnUnix(SocketPath(options.dir)));
  const control::Server server(std::move(listener), std::bind_front(Answer, std::ref(sidecar)));
  const Status ending = RunSidecar(invocation, sidecar, manager);

  // Written while the socket still answers, so that `status` always finds one or the other.
  const Report report = ReportAtExit(sidecar, ending);
  if (report.state == State::kDone || (report.state == State::kFailed && !keeps_record)) {
    const Status written = WriteLastReport(options.dir, report);
    if (!written.ok())
      log::Warn("`status` will not know how this run ended: {}", written.message());
  }
  if (options.json) Print(ReportToJson(report) + "\n");
  KF_TRY(ending);
  return report;
}

// The sidecar is gone by now, so neither server has a connection of ours.
Status Linger(const Invocation& invocation, const Report& report, ServiceManager& manager) {
  KF_ASSIGN(const Ports ports, Ports::OpenHttp(invocation.options, [&] { return report; }));
  log::Info("done; idle until stopped, because of --linger");
  manager.Tell("done", /*ready=*/true);
  const Status ending = invocation.loop.Sleep(net::kForever);
  return ending.Is(Code::kStopped) ? Status() : ending;
}

Status ServeLocked(const Invocation& invocation, bool linger, ServiceManager& manager) {
  const std::optional<Report> record = RecordOfCutover(invocation.options);
  if (linger && record && HasSameServers(*record, invocation.options)) {
    return Linger(invocation, *record, manager);
  }
  KF_ASSIGN(const Report report, RunAndRecord(invocation, record.has_value(), manager));
  if (linger && report.state == State::kDone) return Linger(invocation, report, manager);
  const char* ending = report.state == State::kDone ? "done" : "stopped; the same command resumes";
  log::Info("{}", ending);
  // systemd takes an exit before readiness for a crash, and would load a small file over again.
  manager.Tell(ending, /*ready=*/true);
  return {};
}

}  // namespace

Result<Exit> Serve(const Invocation& invocation, bool linger) {
  const auto lock = FolderLock::Take(invocation.loop, invocation.options.dir);
  if (lock.status().Is(Code::kStopped)) return Exit::kFine;
  ServiceManager manager;
  const Status ending = lock.ok() ? ServeLocked(invocation, linger, manager) : lock.status();
  if (ending.ok()) return Exit::kFine;
  manager.Tell("failed: " + ending.message(), /*ready=*/false);
  return ending;
}

}  // namespace keyferry::cli

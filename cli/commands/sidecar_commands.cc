// `keyferry migrate` and `keyferry proxy`, which run a sidecar in a data folder.
#include "cli/commands/subcommand.h"
#include "cli/control/control_server.h"
#include "cli/control/folder_lock.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/progress.h"
#include "cli/process/service_manager.h"
#include "cli/web/ports.h"
#include "core/base/log.h"
#include "core/net/periodic_task.h"
#include "migrate/job/migration.h"

namespace keyferry::cli {
namespace {

using control::ControlReply;
using migrate::Migration;
using migrate::Report;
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
ControlReply ReplyWith(std::optional<T> ControlReply::*field, const Result<T>& result) {
  ControlReply reply = ControlReply::From(result.status());
  if (result.ok()) reply.*field = *result;
  return reply;
}

ControlReply ReplyWithReport(const Status& status, const Migration& migration) {
  ControlReply reply = ControlReply::From(status);
  reply.report = migration.report();
  return reply;
}

ControlReply CutOver(Migration& migration, net::Loop& loop, const control::Request& request,
                     const control::Channel& client) {
  const auto on_step = [&](const std::string& step) { client.emit({.step = step}); };
  const auto consent = [&] {
    if (request.command != control::Command::kJointCutover) return Status();
    return client.await_go(request.cutover.timeout + kGoAllowance).In("waiting for the others");
  };
  return ReplyWith(&ControlReply::outcome,
                   migration.Cutover(loop, request.cutover, on_step, consent));
}

ControlReply SwitchSides(Migration& migration, net::Loop& loop, const control::Request& request,
                         const control::Channel& client) {
  return ReplyWith(
      &ControlReply::outcome,
      migration.Switch(loop, {request.cutover, request.switching,
                              [&](const std::string& step) { client.emit({.step = step}); },
                              [&] {
                                return client.await_go(request.cutover.timeout + kGoAllowance)
                                    .In("waiting for the others");
                              },
                              [&] { return client.await_go(request.cutover.pause); }}));
}

ControlReply Answer(Migration& migration, net::Loop& loop, const control::Request& request,
                    const control::Channel& client) {
  switch (request.command) {
    case control::Command::kStatus:
      return ReplyWithReport({}, migration);
    case control::Command::kWait:
      return ReplyWithReport(migration.WaitInSync(loop, request.timeout), migration);
    case control::Command::kVerify: {
      const migrate::VerifyObserver observer{
          [&](const migrate::Difference& difference) { client.emit({.difference = difference}); },
          [&](uint64_t done, uint64_t total) {
            client.emit({.progress = {{done, total}}});
          }};
      return ReplyWith(&ControlReply::findings, migration.Verify(loop, request.verify, observer));
    }
    case control::Command::kCutover:
    case control::Command::kJointCutover:
      return CutOver(migration, loop, request, client);
    case control::Command::kSwitch:
      return SwitchSides(migration, loop, request, client);
    case control::Command::kFinish:
      return ReplyWithReport(migration.Finish(loop), migration);
    case control::Command::kLimit:
      return ReplyWithReport(migration.leg()->Limit(request.rate), migration);
    case control::Command::kResync:
      return ReplyWithReport(migration.leg()->AcceptReset(), migration);
    case control::Command::kRewrite:
      break;
  }
  return ReplyWithReport(migration.leg()->Rewrite(loop), migration);
}

// A live line on a terminal. Elsewhere, a log line for each new state and now and then between.
class ProgressDisplay {
 public:
  void Show(const Report& report) {
    if (report.state == State::kFailed || report.state == State::kDone) return;
    const std::string line = progress_.Next(SteadyNow(), report);
    live_.Show(line);
    const Millis period = report.state != logged_state_    ? kShortestLogPeriod
                          : report.state == State::kInSync ? kInSyncLogPeriod
                                                           : kBusyLogPeriod;
    if (LiveLine::Available() || Since(logged_at_) < period) return;
    log::Info("{}", line);
    logged_state_ = report.state;
    logged_at_ = SteadyNow();
  }

 private:
  LiveLine live_;
  ProgressLine progress_;
  State logged_state_ = State::kConnecting;
  SteadyTime logged_at_ = SteadyNow();
};

// The folder's record of a cutover. A further start is refused, and that refusal must not turn its
// `done` into `failed`.
std::optional<Report> RecordOfCutover(const config::Options& options) {
  const Result<Report> last = ReadLastReport(options.dir);
  const bool from_server = options.source && options.source->kind != config::Address::Kind::kFile;
  const bool cut_over =
      last.ok() && last->state == State::kDone && from_server &&
      (last->idle_side || (!last->shards.empty() && !last->shards.front().protocol.empty()));
  return cut_over ? std::optional(*last) : std::nullopt;
}

bool HasSameServers(const Report& report, const config::Options& options) {
  if (!options.source || !options.target) return false;
  std::string sources = options.source->ToString();
  for (const config::Address& more : options.more_sources) sources += ", " + more.ToString();
  const std::string target = options.target->ToString();
  return (report.source == sources && report.target == target) ||
         (report.idle_side && report.source == target && report.target == sources);
}

Report ReportAtExit(const Migration& migration, const Status& ending) {
  Report report = migration.report();
  if (ending.ok()) return report;
  report.state = State::kFailed;
  report.error = ending.message();
  report.lag.reset();
  report.lag_bytes.reset();
  return report;
}

Status RunSidecar(const Invocation& invocation, Migration& migration, ServiceManager& manager) {
  KF_ASSIGN(const Ports ports,
            Ports::OpenHttp(invocation.options, [&] { return migration.report(); }));
  ProgressDisplay display;
  ProgressLine for_manager;
  const net::PeriodicTask task("progress", kStatusPeriod, [&, start = SteadyNow()] {
    // A start that fails at once has nothing to show.
    if (Since(start) < kStatusPeriod / 2) return;
    const Report report = migration.report();
    display.Show(report);
    // Ready means that the servers were accepted, so a wrong address fails `systemctl start`
    // itself. It does not mean in sync, which may take hours.
    const bool ready = !migration.leg()->feeds().empty() || Since(start) > kLongestStart;
    if (manager.present()) manager.Tell(for_manager.Next(SteadyNow(), report), ready);
  });
  const Status ending =
      migration.Run(invocation.loop, std::bind_front(ServeReplicas, std::cref(invocation.options)));
  return ending.Is(Code::kStopped) ? Status() : ending;
}

Result<Report> RunAndRecord(const Invocation& invocation, bool keeps_record,
                            ServiceManager& manager) {
  const config::Options& options = invocation.options;
  if (!keeps_record) KF_TRY(RemoveLastReport(options.dir));

  KF_ASSIGN(const auto opened, Migration::Open(io::RealFileSystem(), options));
  Migration& migration = *opened;
  KF_ASSIGN(auto listener, net::Listener::OnUnix(SocketPath(options.dir)));
  const control::ControlServer server(std::move(listener),
                                      std::bind_front(Answer, std::ref(migration)));
  const Status ending = RunSidecar(invocation, migration, manager);

  // Written while the socket still answers, so that `status` always finds one or the other.
  const Report report = ReportAtExit(migration, ending);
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

// The body of `migrate` and `proxy`: runs a sidecar in the locked data folder, with its control
// socket and its progress display, and records how it ended. With `linger`, a job that is done
// returns only once the loop is stopped.
Result<Exit> Serve(const Invocation& invocation, bool linger = false) {
  const auto lock = FolderLock::Take(invocation.loop, invocation.options.dir);
  if (lock.status().Is(Code::kStopped)) return Exit::kFine;
  ServiceManager manager;
  const Status ending = lock.ok() ? ServeLocked(invocation, linger, manager) : lock.status();
  if (ending.ok()) return Exit::kFine;
  manager.Tell("failed: " + ending.message(), /*ready=*/false);
  return ending;
}

}  // namespace

Subcommand MigrateCommand() {
  auto linger = std::make_shared<bool>(false);
  return {
      .name = "migrate",
      .operands = {"SOURCE", "TARGET"},
      .summary = "Copy SOURCE to TARGET, then follow it until the switch",
      .details =
          R"(The same command again resumes. An address is HOST:PORT, redis://[USER:PASSWORD@]HOST:PORT,
rediss://..., unix:///PATH or redis+sentinel://HOST:PORT[,HOST:PORT]/NAME. Any node of a cluster
stands for the cluster. A path as SOURCE is an RDB, an AOF or a manifest, which is loaded once.
--existing flush deletes all of the target's keys (with --slots, all in those slots).)",
      .examples = {"keyferry migrate 10.0.0.1:6379 10.0.0.2:6379",
                   "keyferry migrate old:6379 rediss://new:6380 --target-password-file new.pass",
                   "keyferry migrate old:6379 new:6379 --include-key 'user:*' --db-map 3:0",
                   "keyferry migrate dump.rdb new:6379", "keyferry migrate --config keyferry.yaml"},
      .settings = {"dir", "force", config::kReplayGroup, config::kSelectionGroup,
                   config::kPaceGroup, config::kPortsGroup, config::kDiskGroup, config::kLinkGroup,
                   config::kSourceGroup, config::kTargetGroup},
      .own_settings = {config::SwitchSetting(
          "linger", "Once done, stay idle until stopped, as a container should", linger.get())},
      .stops_on_signal = true,
      .run = [linger](const Invocation& invocation) { return Serve(invocation, *linger); },
  };
}

namespace {

Result<Exit> Proxy(const Invocation& invocation) {
  const std::optional<config::Address>& source = invocation.options.source;
  if (source && source->kind == config::Address::Kind::kFile) {
    return Error(Code::kUsage, "proxy follows a server; SOURCE cannot be a file");
  }
  return Serve(invocation);
}

}  // namespace

Subcommand ProxyCommand() {
  return {
      .name = "proxy",
      .operands = {"SOURCE"},
      .summary = "Keep an AOF of SOURCE and serve replicas from it, with no target",
      .details = "A stock Redis 7 loads DIR/shard-N/appendonlydir. The same command again resumes.",
      .examples = {"keyferry proxy 10.0.0.1:6379 --dir /srv/backup --fsync always",
                   "keyferry proxy 10.0.0.1:6379 --listen 127.0.0.1:6380 --http 127.0.0.1:9121"},
      .settings = {"dir", "slots", config::kPortsGroup, config::kDiskGroup, config::kLinkGroup,
                   config::kSourceGroup},
      .stops_on_signal = true,
      .run = Proxy,
  };
}

}  // namespace keyferry::cli

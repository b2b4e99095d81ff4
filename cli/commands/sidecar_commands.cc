// `keyferry migrate` and `keyferry proxy`, which run in a data folder.
#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/folder_lock.h"
#include "cli/control/json.h"
#include "cli/host/hosted_migration.h"
#include "cli/host/pair_runner.h"
#include "cli/output/console.h"
#include "cli/output/progress.h"
#include "cli/process/service_manager.h"
#include "cli/web/ports.h"
#include "core/base/log.h"
#include "core/net/periodic_task.h"

namespace keyferry::cli {
namespace {

using migrate::Report;
using migrate::State;

constexpr Millis kStatusPeriod{200};
constexpr Millis kBusyLogPeriod = std::chrono::seconds(10);
constexpr Millis kInSyncLogPeriod = std::chrono::minutes(5);
// A lag that hovers at the threshold must not fill the log.
constexpr Millis kShortestLogPeriod = std::chrono::seconds(1);
// A start that waits for a server must not hold up the machine's boot.
constexpr Millis kLongestStart = std::chrono::seconds(10);

// A live line on a terminal. Elsewhere, a log line for each new state and now and then between.
class ProgressDisplay {
 public:
  void Show(const Report& report) {
    if ((report.state == State::kFailed && !report.of_pairs) || report.state == State::kDone)
      return;
    const std::string line = progress_.Next(SteadyNow(), report);
    live_.Show(line);
    const Millis period = report.state != logged_state_ ? kShortestLogPeriod
                          : report.state == State::kInSync || report.state == State::kFailed
                              ? kInSyncLogPeriod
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

Result<std::unique_ptr<control::ControlServer>> TakeCommands(
    const config::Options& options, control::ControlServer::Handler handler) {
  KF_ASSIGN(auto listener, net::Listener::OnUnix(SocketPath(options.dir)));
  auto server = std::make_unique<control::ControlServer>(std::move(listener), std::move(handler));
  KF_TRY(server->OpenPort(options.control));
  return server;
}

Status RunWithDisplay(const Invocation& invocation, HostedMigration& migration,
                      ServiceManager& manager) {
  ProgressDisplay display;
  ProgressLine for_manager;
  const net::PeriodicTask task("progress", kStatusPeriod, [&, start = SteadyNow()] {
    // A start that fails at once has nothing to show.
    if (Since(start) < kStatusPeriod / 2) return;
    const Report report = migration.Observe();
    display.Show(report);
    // Ready means that the servers were accepted, so a wrong address fails `systemctl start`
    // itself. It does not mean in sync, which may take hours.
    const bool ready = migration.admitted() || Since(start) > kLongestStart;
    if (manager.present()) manager.Tell(for_manager.Next(SteadyNow(), report), ready);
  });
  return migration.Run(invocation.loop,
                       std::bind_front(ServeReplicas, std::cref(invocation.options)));
}

Result<Report> RunOne(const Invocation& invocation, ServiceManager& manager) {
  const config::Options& options = invocation.options;
  migrate::SnapshotTurns turns(options.snapshots_at_once(), options.snapshots_per_host());
  KF_ASSIGN(const auto migration, HostedMigration::Open(options, turns, invocation.version));
  KF_ASSIGN(const auto server,
            TakeCommands(options, std::bind_front(&HostedMigration::Answer, migration.get())));
  Result<Ports> ports = Ports::OpenHttp(options, [&] { return migration->report(); });
  const Status ending =
      ports.ok() ? RunWithDisplay(invocation, *migration, manager) : ports.status();
  // While the socket still answers, so that `status` always finds that or the last report.
  const Report report = migration->Conclude(ending);
  if (options.json) Print(ReportToJson(report) + "\n");
  if (ports.ok()) ports->ShowEnd(report);
  KF_TRY(ending);
  return report;
}

// The sidecar is gone by now, so neither server has a connection of ours.
Status Linger(const Invocation& invocation, const std::function<Report()>& report,
              const control::ControlServer::Handler& answer, ServiceManager& manager) {
  KF_ASSIGN(const Ports ports, Ports::OpenHttp(invocation.options, report));
  control::ControlServer server(nullptr, answer);
  KF_TRY(server.OpenPort(invocation.options.control));
  log::Info("done; idle until stopped, because of --linger");
  manager.Tell("done", /*ready=*/true);
  const Status ending = invocation.loop.Sleep(net::kForever);
  return ending.Is(Code::kStopped) ? Status() : ending;
}

void TellEnding(const Report& report, ServiceManager& manager) {
  const char* ending = report.state == State::kDone ? "done" : "stopped; the same command resumes";
  log::Info("{}", ending);
  // systemd takes an exit before readiness for a crash, and would load a small file over again.
  manager.Tell(ending, /*ready=*/true);
}

Status ServeOne(const Invocation& invocation, bool linger, ServiceManager& manager) {
  const config::Options& options = invocation.options;
  if (io::RealFileSystem().List(config::PairsDir(options.dir)).ok())
    return Error(Code::kFailed,
                 "the data folder {} holds pairs; give their --pairs, or another --dir",
                 options.dir);
  std::optional<Report> report = linger ? ReportOfDone(options) : std::nullopt;
  if (!report || !HasSameServers(*report, options)) {
    KF_ASSIGN(report, RunOne(invocation, manager));
  }
  const Report last = report.value_or(Report());
  if (!linger || last.state != State::kDone) {
    TellEnding(last, manager);
    return {};
  }
  const auto answer = [&](net::Loop&, const control::Request& request, const control::Channel&) {
    return AnswerFor(last, options.dir, request);
  };
  return Linger(
      invocation, [&] { return Report(last); }, answer, manager);
}

Result<Report> RunPairs(const Invocation& invocation, PairRunner& runner, ServiceManager& manager) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const auto server,
            TakeCommands(options, std::bind_front(&PairRunner::Answer, &runner)));
  KF_ASSIGN(Ports ports, Ports::OpenHttp(options, [&] { return runner.report(); }));
  manager.Tell("starting the pairs", /*ready=*/true);
  ProgressDisplay display;
  const Status ending = runner.Run(invocation.loop, [&](const Report& report) {
    display.Show(report);
    manager.Tell(CountStates(report), /*ready=*/true);
  });
  const Report report = runner.report();
  if (report.state == State::kDone || !ending.ok()) KF_TRY(WriteLastReport(options.dir, report));
  if (options.json) Print(ReportToJson(report) + "\n");
  ports.ShowEnd(report);
  KF_TRY(ending);
  return report;
}

Status ServePairs(const Invocation& invocation, const config::PairTable& table, bool linger,
                  ServiceManager& manager) {
  const config::Options& options = invocation.options;
  io::FileSystem& files = io::RealFileSystem();
  if (files.Open(options.dir + "/migration.json", io::OpenMode::kRead).ok())
    return Error(Code::kFailed,
                 "the data folder {} holds a single migration; give the pairs another --dir",
                 options.dir);
  KF_TRY(RemoveLastReport(options.dir));
  KF_TRY(files.MakeDirs(config::PairsDir(options.dir)));
  PairRunner runner(options, invocation.settings, invocation.version, table);
  KF_ASSIGN(const Report report, RunPairs(invocation, runner, manager));
  if (linger && report.state == State::kDone)
    return Linger(
        invocation, [&] { return runner.report(); }, std::bind_front(&PairRunner::Answer, &runner),
        manager);
  TellEnding(report, manager);
  return {};
}

// The body of `migrate` and `proxy`: runs in the locked data folder, with its control socket and
// its progress display, and records how it ended. With `linger`, a job that is done returns only
// once the loop is stopped.
Result<Exit> Serve(const Invocation& invocation, bool linger = false) {
  std::optional<config::PairTable> table;
  if (!invocation.options.pairs_file.empty()) {
    if (invocation.options.listen.address)
      return Error(Code::kUsage, "--listen serves one source, so it cannot go with --pairs");
    KF_ASSIGN(table, ReadPairsOf(invocation));
    KF_TRY(PairRunner::CheckRoomFor(table ? table->pairs.size() : 0));
  }
  const auto lock = FolderLock::Take(invocation.loop, invocation.options.dir);
  if (lock.status().Is(Code::kStopped)) return Exit::kFine;
  ServiceManager manager;
  const Status ending = !lock.ok() ? lock.status()
                        : table    ? ServePairs(invocation, *table, linger, manager)
                                   : ServeOne(invocation, linger, manager);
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
                   "keyferry migrate dump.rdb new:6379", "keyferry migrate --pairs fleet.csv",
                   "keyferry migrate --config keyferry.yaml"},
      .settings = {"dir", "pairs", "force", config::kReplayGroup, config::kSelectionGroup,
                   config::kPaceGroup, config::kPortsGroup, config::kControlGroup,
                   config::kDiskGroup, config::kLinkGroup, config::kSourceGroup,
                   config::kTargetGroup},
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
      .settings = {"dir", "slots", config::kPortsGroup, config::kControlGroup, config::kDiskGroup,
                   config::kLinkGroup, config::kSourceGroup},
      .stops_on_signal = true,
      .run = Proxy,
  };
}

}  // namespace keyferry::cli

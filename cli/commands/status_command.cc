#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/folder_lock.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/progress.h"
#include "cli/output/status_text.h"
#include "cli/sidecars/merge.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using migrate::Report;
using migrate::State;

constexpr Millis kPollPeriod{25};
// After `keyferry migrate ... &`, we may be here first and find the record of an earlier run.
constexpr Millis kStartAllowance{1500};
constexpr Millis kAnswerAllowance = std::chrono::seconds(2);

Result<Report> CurrentReport(net::Loop& loop, const std::string& dir) {
  Result<Report> live = control::AskForReport(loop, dir);
  if (!live.status().Is(Code::kGone)) return live;
  Result<Report> last = ReadLastReport(dir);
  return last.status().Is(Code::kGone) ? live : last;
}

// Waits for one sidecar, through its start and any restarts.
class Waiter {
 public:
  Waiter(net::Loop& loop, std::string dir, SteadyTime end)
      : loop_(loop), dir_(std::move(dir)), end_(end), earlier_record_(Record()) {}

  Status Wait() {
    while (true) {
      Status status = Attempt();
      if (!status.Is(Code::kRetry)) return status;
      if (Until(end_) <= Millis(0)) return status.As(Code::kTimeout);
      if (!told_ && Since(start_) > kStartAllowance) {
        Tell("keyferry: " + Printable(status.message()) + "; waiting\n");
        told_ = true;
      }
      if (!loop_.Sleep(kPollPeriod).ok()) return Error(Code::kStopped, "interrupted");
    }
  }

  // What the sidecar said at the end of the wait.
  [[nodiscard]] const std::optional<Report>& report() const { return report_; }

 private:
  // kRetry: there is no process to wait on at present.
  Status Attempt() {
    const Millis left = std::max(Until(end_), Millis(0));
    const Result<control::ControlReply> reply =
        control::Ask(loop_, dir_, {.command = control::Command::kWait, .timeout = left}, {},
                     left + kAnswerAllowance);
    report_.reset();
    if (reply.status().Is(Code::kGone)) return FromRecord(reply.status());
    KF_TRY(reply);
    earlier_record_.clear();
    report_ = reply->report;
    if (report_ && (report_->state == State::kDone || report_->state == State::kFailed)) {
      return Verdict(*report_);
    }
    if (reply->code == Code::kStopped) return Error(Code::kRetry, "keyferry in {} is ending", dir_);
    if (reply->code != Code::kTimeout || !report_) return reply->status();
    return Status(Code::kTimeout, ProgressLine().Next(SteadyNow(), *report_));
  }

  Status FromRecord(const Status& absence) {
    const Result<Report> last = ReadLastReport(dir_);
    if (last.status().Is(Code::kGone)) earlier_record_.clear();
    const bool may_be_stale = last.ok() && ReportToJson(*last) == earlier_record_ &&
                              Since(start_) < kStartAllowance && Until(end_) > Millis(0);
    if (last.status().Is(Code::kGone) || may_be_stale) return absence.As(Code::kRetry);
    KF_TRY(last);
    report_ = *last;
    return Verdict(*last);
  }

  [[nodiscard]] Status Verdict(const Report& ended) const {
    if (ended.state == State::kDone) return {};
    return Error(Code::kFailed, "keyferry in {} failed: {}", dir_, ended.error);
  }

  [[nodiscard]] std::string Record() const {
    const Result<Report> last = ReadLastReport(dir_);
    return last.ok() ? ReportToJson(*last) : "";
  }

  net::Loop& loop_;
  std::string dir_;
  SteadyTime start_ = SteadyNow();
  SteadyTime end_;
  std::string earlier_record_;
  std::optional<Report> report_;
  bool told_ = false;
};

Report Show(const config::Options& options, const std::vector<FolderReport>& parts) {
  Report report = MergeReports(parts);
  Print(options.json ? ReportToJson(report) + "\n" : ReportToText(report, WallNow()));
  return report;
}

Result<Exit> WaitInSync(const Invocation& invocation) {
  const SteadyTime end = SteadyNow() + invocation.options.wait.timeout.value_or(net::kForever);
  const std::vector<std::string> dirs = invocation.dirs();
  std::vector<FolderReport> parts;
  Status outcome;
  for (const std::string& dir : dirs) {
    // Once the outcome is settled, the others are only asked how they are.
    Waiter waiter(invocation.loop, dir, outcome.ok() ? end : SteadyNow());
    const Status status = waiter.Wait();
    if (outcome.ok() || (outcome.Is(Code::kTimeout) && status.Is(Code::kFailed))) outcome = status;
    if (const std::optional<Report>& report = waiter.report()) parts.push_back({dir, *report});
  }
  if (parts.size() == dirs.size()) Show(invocation.options, parts);
  if (outcome.ok()) return Exit::kFine;
  if (!outcome.Is(Code::kTimeout)) return outcome;
  Tell("keyferry: not in sync within the timeout: " + Printable(outcome.message()) + "\n");
  return Exit::kFinding;
}

Result<Exit> ShowStatus(const Invocation& invocation) {
  if (invocation.options.wait.in_sync) return WaitInSync(invocation);
  if (invocation.given.contains("timeout")) {
    return Error(Code::kUsage, "--timeout goes with --wait in-sync");
  }
  std::vector<FolderReport> parts;
  for (const std::string& dir : invocation.dirs()) {
    KF_ASSIGN(Report report, CurrentReport(invocation.loop, dir));
    parts.push_back({dir, std::move(report)});
  }
  return Show(invocation.options, parts).state == State::kFailed ? Exit::kFinding : Exit::kFine;
}

}  // namespace

Subcommand StatusCommand() {
  return {
      .name = "status",
      .summary = "Show the state and lag of the keyferry that runs in the data folder",
      .details =
          R"(After it has ended, this still tells whether it was done or failed. With --dir repeated, several
are shown as one. --wait also waits for a keyferry that is starting or restarting.)",
      .examples = {"keyferry status", "keyferry status --wait in-sync --timeout 600",
                   "keyferry status --dir shard-a --dir shard-b --json"},
      .settings = {"dir", config::kWaitGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = ShowStatus,
  };
}

}  // namespace keyferry::cli

#include "cli/commands/pair_commands.h"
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

// Waits for one sidecar, through its start and any restarts.
class Waiter {
 public:
  Waiter(net::Loop& loop, control::Whereabouts place, const std::vector<std::string>& only,
         SteadyTime end)
      : loop_(loop),
        place_(std::move(place)),
        only_(only),
        end_(end),
        earlier_record_(EarlierRecord()) {}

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
    const Result<control::ControlReply> reply = control::Ask(
        loop_, place_, {.command = control::Command::kWait, .timeout = left, .only = only_}, {},
        left + kAnswerAllowance);
    report_.reset();
    if (reply.status().Is(Code::kGone)) return FromRecord(reply.status());
    // A link that has died may come back.
    KF_TRY(place_.at && reply.status().Is(Code::kTimeout) ? reply.status().As(Code::kRetry)
                                                          : reply.status());
    earlier_record_.clear();
    report_ = reply->report;
    if (report_ && (report_->state == State::kDone || report_->state == State::kFailed)) {
      return Verdict(*report_);
    }
    if (reply->code == Code::kStopped)
      return Error(Code::kRetry, "keyferry {} is ending", place_.where());
    if (reply->code != Code::kTimeout || !report_) return reply->status();
    return Status(Code::kTimeout, ProgressLine().Next(SteadyNow(), *report_));
  }

  Status FromRecord(const Status& absence) {
    const Result<Report> last = LastReport();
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
    return Error(Code::kFailed, "keyferry {} failed: {}", place_.where(), ended.error);
  }

  [[nodiscard]] Result<Report> LastReport() const {
    return place_.at ? Result<Report>(Status(Code::kGone, "it is elsewhere"))
                     : ReadLastReport(place_.dir);
  }

  [[nodiscard]] std::string EarlierRecord() const {
    const Result<Report> last = LastReport();
    return last.ok() ? ReportToJson(*last) : "";
  }

  net::Loop& loop_;
  control::Whereabouts place_;
  const std::vector<std::string>& only_;
  SteadyTime start_ = SteadyNow();
  SteadyTime end_;
  std::string earlier_record_;
  std::optional<Report> report_;
  bool told_ = false;
};

Report Show(const config::Options& options, const Muster& muster) {
  Report report = MergeReports(muster.sidecars);
  std::ranges::stable_sort(report.pairs, {}, Urgency);
  Print(options.json ? ReportToJson(report) + "\n" : ReportToText(report, WallNow()));
  return report;
}

Result<Exit> WaitInSync(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  const SteadyTime end = SteadyNow() + options.wait.timeout.value_or(net::kForever);
  std::vector<SidecarReport> parts;
  Status outcome;
  for (const control::Whereabouts& place : invocation.places()) {
    // Once the outcome is settled, the others are only asked how they are.
    Waiter waiter(invocation.loop, place, options.only, outcome.ok() ? end : SteadyNow());
    const Status status = waiter.Wait();
    if (outcome.ok() || (outcome.Is(Code::kTimeout) && status.Is(Code::kFailed))) outcome = status;
    parts.push_back(
        {place, waiter.report().value_or(Report()), waiter.report() ? Status() : status});
  }
  KF_ASSIGN(const Muster muster, Choose(std::move(parts), options.only));
  if (!outcome.Is(Code::kStopped) &&
      (muster.sidecars.size() > 1 || muster.sidecars.front().silence.ok()))
    Show(options, muster);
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
  KF_ASSIGN(const Muster muster, MusterFor(invocation));
  if (muster.sidecars.size() == 1) KF_TRY(muster.sidecars.front().silence);
  const Report report = Show(invocation.options, muster);
  for (const SidecarReport& sidecar : muster.sidecars) KF_TRY(sidecar.silence);
  return report.state == State::kFailed ? Exit::kFinding : Exit::kFine;
}

}  // namespace

Subcommand StatusCommand() {
  return {
      .name = "status",
      .summary = "Show the state and lag of the keyferry that runs in the data folder",
      .details =
          R"(After it has ended, this still tells whether it was done or failed. With --dir or --at repeated,
several are shown as one. --wait also waits for a keyferry that is starting or restarting.)",
      .examples = {"keyferry status", "keyferry status --wait in-sync --timeout 600",
                   "keyferry status --dir shard-a --dir shard-b --json"},
      .settings = {"dir", config::kWaitGroup, config::kReachGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = ShowStatus,
  };
}

}  // namespace keyferry::cli

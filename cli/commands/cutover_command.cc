#include "cli/commands/handing_over.h"
#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "cli/sidecars/joint_cutover.h"
#include "cli/sidecars/merge.h"
#include "cli/sidecars/settlement.h"
#include "core/base/text.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using migrate::CutoverOutcome;
using migrate::Report;

std::string Notice(const Report& report) {
  std::string notice =
      "Whatever is written to the source after the cutover is lost: it never reaches the target.\n";
  if (!report.slots_left_out.empty()) {
    notice += fmt::format("The keys in slots {} stay behind on the source.\n",
                          Printable(report.slots_left_out));
  }
  return notice;
}

std::string Question(const Report& report) {
  return fmt::format(
      "This pauses writes on {}, drains them to {}\nand ends the migration. "
      "The state is {} and the lag {}.\n{}Cut over?",
      Printable(report.source), Printable(report.target), StateName(report.state),
      FormatLag(report.lag, report.lag_bytes), Notice(report));
}

std::string Advice(const Report& report, const CutoverOutcome& outcome, bool moved) {
  const std::string target = Printable(report.target);
  if (!outcome.paused) {
    return fmt::format(
        "The source is not paused, and what is written to it from now on stays there.\n"
        "Keep the writers stopped until they use {}.\n",
        target);
  }
  if (outcome.pause_left <= Millis(0)) {
    return fmt::format(
        "The pause has ended. What a client still writes to the source does not reach {}.\n",
        target);
  }
  return fmt::format(
      "{} {}: the source stays paused for {}.\n"
      "Writes that wait there then run on the source, and never reach the target.\n"
      "To have them refused instead, take the right to write from the applications' users on each\n"
      "source node: ACL SETUSER USER -@write\n",
      moved ? "Check that every client uses" : "Move the clients now to", target,
      FormatDuration(outcome.pause_left));
}

std::string ClosingReport(const Report& report, const CutoverOutcome& outcome, bool moved) {
  std::vector<std::vector<std::string>> rows = {
      {"cutover", "done in " + FormatDuration(outcome.took)},
      {"target", report.target + ", " + Counted(outcome.keys, "key")},
      {"deadlines",
       fmt::format("{} released, of which {} had passed", FormatCount(outcome.deadlines.released),
                   FormatCount(outcome.deadlines.expired))}};
  for (const std::string& warning : outcome.warnings) rows.push_back({"warning", warning});
  return FormatTable(rows, "ll") + "\n" + Advice(report, outcome, moved);
}

config::CutoverOptions RequestOf(const config::Options& options) {
  config::CutoverOptions request = options.cutover;
  request.force = options.force;
  return request;
}

Status HookFailure(int status, const Report& report) {
  if (status == 0) return {};
  return Error(Code::kFailed,
               "the hook failed with exit status {}. The cutover itself is done and is not undone: "
               "the target is complete and no longer follows the source, but clients may still use "
               "the source, so move them to {} by hand now",
               status, report.target);
}

Result<Exit> CutOverPairs(const Invocation& invocation, const Muster& muster) {
  const config::Options& options = invocation.options;
  const std::vector<SidecarReport> pairs = SplitIntoPairs(muster.sidecars);
  KF_TRY(Consent(invocation,
                 fmt::format("This pauses writes on the sources of {},\ndrains them and ends their "
                             "migrations.\n{}Cut over?",
                             NamePairs(pairs), Notice({})),
                 "cutover"));
  const PairWork cut_over = [&](net::Loop& loop, const SidecarReport& pair) -> PairResult {
    const Report& report = pair.report;
    if (report.state == migrate::State::kDone) return {.summary = "it was done already"};
    Result<DecidedCutover> made = CutOverTogether(loop, {pair}, RequestOf(options));
    if (!made.ok()) return PairResult::Failure("", made.status());
    CutoverOutcome& outcome = made->outcome;
    const auto hook_status = options.cutover.hook.empty()
                                 ? std::nullopt
                                 : std::optional(RunHook(options.cutover.hook, report, outcome));
    const std::string json = CutoverToJson(
        outcome, hook_status, {report.source, report.target, WallNow(), invocation.version});
    if (const Status hooked = HookFailure(hook_status.value_or(0), report); !hooked.ok())
      return {"", PairResult::Grade::kFailed, hooked.message(), json};
    return {
        .summary = fmt::format("{} {}{}", hook_status ? "cut over to" : "move the clients now to",
                               report.target, Afterthoughts(outcome)),
        .json = json};
  };
  return PrintPairResults(options, options.cutover.hook.empty()
                                       ? ForAllPairs(invocation.loop, pairs, cut_over)
                                       : InAWave(invocation.loop, pairs, cut_over));
}

Result<DecidedCutover> CutOverAnew(const Invocation& invocation, const Muster& muster) {
  KF_TRY(CheckCanHandOver(muster));
  const Report report = MergeReports(muster.sidecars);
  // Each sidecar judges itself, but only here are they seen together.
  if (report.merged)
    KF_TRY(migrate::JudgeReadiness(report).Refusal(invocation.options.force).In("no cutover"));
  KF_TRY(Consent(invocation, Question(report), "cutover"));
  return CutOverTogether(invocation.loop, muster.sidecars, RequestOf(invocation.options));
}

// Whatever the source has taken since its pause ended is not on the target.
Status RefuseLateMove(const Invocation& invocation, const Muster& muster,
                      const DecidedCutover& earlier) {
  if (earlier.outcome.pause_left > Millis(0) || invocation.options.force) return {};
  return Error(Code::kFailed,
               "the earlier cutover was decided, and no sidecar follows the source any more. But "
               "its pause has ended, so the source "
               "may have taken writes that {} lacks, and no hook was run. Unless the clients have "
               "moved already, they have lost nothing: keep them where they are and "
               "migrate again, or stop them, run `keyferry verify SOURCE TARGET --repair`, and "
               "give this command with --force",
               MergeReports(muster.sidecars).target);
}

Result<Exit> Cutover(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  if (!options.yes && !CanAsk()) {
    return Error(Code::kUsage, "there is no terminal to confirm the cutover on; pass --yes");
  }
  KF_ASSIGN(Muster muster, MusterFor(invocation));
  if (muster.of_pairs()) {
    KF_TRY(CheckCanHandOver(muster));
    return CutOverPairs(invocation, muster);
  }
  std::optional<DecidedCutover> earlier;
  if (IsUnsettled(muster.sidecars)) {
    KF_ASSIGN(earlier, Settle(invocation.loop, muster.sidecars, options.cutover));
    if (earlier) KF_TRY(RefuseLateMove(invocation, muster, *earlier));
    if (!earlier) {
      KF_ASSIGN(muster, MusterFor(invocation));
    }
  }
  KF_ASSIGN(DecidedCutover made, earlier ? Result(*earlier) : CutOverAnew(invocation, muster));
  const Report report = MergeReports(muster.sidecars);
  CutoverOutcome& outcome = made.outcome;
  if (!report.slots_left_out.empty())
    outcome.warnings.push_back(migrate::DescribeSlotsLeftOut(report));
  std::optional<int> hook_status;
  if (!options.cutover.hook.empty()) hook_status = RunHook(options.cutover.hook, report, outcome);
  Print(options.json
            ? CutoverToJson(outcome, hook_status,
                            {report.source, report.target, WallNow(), invocation.version}) +
                  "\n"
            : ClosingReport(report, outcome, hook_status == 0));
  if (!made.joint_id.empty() && (made.unconfirmed.ok() || (earlier && options.force)))
    Dismiss(invocation.loop, muster.sidecars, made.joint_id);
  KF_TRY(HookFailure(hook_status.value_or(0), report));
  if (made.unconfirmed.ok()) return Exit::kFine;
  return Error(Code::kFailed,
               "the cutover is decided, and the clients belong on the target. But {}; that sidecar "
               "writes nothing more, and the same command, given again, ends it",
               made.unconfirmed.message());
}

}  // namespace

Subcommand CutoverCommand() {
  return {
      .name = "cutover",
      .summary = "Pause the source's writes, drain them, and end the migration",
      .details =
          R"(If it fails, the pause is lifted and the migration goes on. If it succeeds, move the clients
before the pause ends. The hook finds the new address in KEYFERRY_TARGET, KEYFERRY_TARGET_HOST and
KEYFERRY_TARGET_PORT, and the time that it has in KEYFERRY_PAUSE_LEFT_MS. With --dir repeated,
no sidecar cuts over before all are paused and checked. It refuses while the target is known to
differ, or while several sidecars leave slots out, unless --force is given.)",
      .examples = {"keyferry cutover", "keyferry cutover --dir shard-a --dir shard-b",
                   "keyferry cutover --yes --pause 2m --hook './repoint \"$KEYFERRY_TARGET\"'"},
      .settings = {"dir", "yes", "force", config::kCutoverGroup, config::kReachGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = Cutover,
  };
}

}  // namespace keyferry::cli

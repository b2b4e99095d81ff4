// `keyferry switch`, and the two commands that follow it: `finish` and `unfence`.
#include <algorithm>
#include <nlohmann/json.hpp>

#include "cli/commands/handing_over.h"
#include "cli/commands/pair_commands.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/findings_text.h"
#include "cli/output/format.h"
#include "cli/output/status_text.h"
#include "cli/sidecars/joint_cutover.h"
#include "core/base/text.h"
#include "migrate/handover/abandon.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using migrate::CutoverOutcome;
using migrate::Direction;
using migrate::Report;

bool HasSwitched(const Report& report, bool back) {
  return (report.direction == Direction::kReverse) != back;
}

bool NeedsSwitch(const Report& report, bool back) {
  return !HasSwitched(report, back) || (report.idle_side && report.idle_side->clients_unmoved);
}

// As they were before the switch, so that each source is the side that the clients leave.
Result<Report> SidesOfSwitch(std::vector<SidecarReport> sidecars, bool back) {
  bool needed = false;
  for (SidecarReport& sidecar : sidecars) {
    Report& report = sidecar.report;
    needed |= NeedsSwitch(report, back);
    if (HasSwitched(report, back)) std::swap(report.source, report.target);
  }
  Report report = MergeReports(sidecars);
  if (needed) return report;
  return Error(Code::kFailed, "no switch: {} is serving already{}", Printable(report.target),
               back ? "" : "; `keyferry switch --back` goes back");
}

bool WouldBeRefused(const CutoverOutcome& outcome) {
  return std::ranges::count(outcome.findings, migrate::check::Severity::kProblem,
                            &migrate::check::Finding::severity) > 0;
}

std::string DryRunReport(const CutoverOutcome& outcome) {
  return fmt::format(
      "Writes would wait for about {}, and for the hook.\n{}\n{}\n", FormatDuration(outcome.took),
      FindingsToText(outcome.findings),
      WouldBeRefused(outcome) ? "The switch would be refused." : "The switch can be made.");
}

std::string SwitchReport(const Report& sides, const config::SwitchOptions& options,
                         const CutoverOutcome& outcome, bool hooked) {
  std::vector<std::vector<std::string>> rows = {
      {"serving", sides.target},
      {"idle",
       fmt::format("{}, {}, with {} closed", sides.source, outcome.fenced ? "fenced" : "not fenced",
                   Counted(outcome.clients_closed, "client"))},
      {"way back", options.one_way
                       ? "none"
                       : fmt::format("open, with `keyferry switch{}`; `keyferry finish` closes it",
                                     options.back ? "" : " --back")}};
  if (outcome.took > Millis(0))
    rows.insert(rows.begin(), {"switch", "done in " + FormatDuration(outcome.took)});
  if (outcome.gateways > 0) rows.push_back({"turned", Counted(outcome.gateways, "gateway")});
  for (const std::string& warning : outcome.warnings) rows.push_back({"warning", warning});
  const char* whom = outcome.gateways > 0 ? "any clients that use no gateway" : "the clients now";
  return FormatTable(rows, "ll") + FindingsToText(outcome.findings) +
         (hooked ? "" : fmt::format("\nMove {} to {}.\n", whom, Printable(sides.target)));
}

struct SwitchResult {
  CutoverOutcome outcome;
  bool hooked = false;
  std::string json;
  Status hook_failure;
};

Result<SwitchResult> MakeSwitch(const Invocation& invocation, net::Loop& loop,
                                std::vector<SidecarReport> sidecars, const Report& sides,
                                const config::SwitchOptions& how) {
  config::CutoverOptions request = invocation.options.cutover;
  request.force = invocation.options.force;
  std::optional<int> hook_status;
  const auto move_clients = [&] {
    CutoverOutcome so_far{
        .paused = true, .pause_left = request.pause, .keys = sides.target_keys.value_or(0)};
    if (!request.hook.empty()) hook_status = RunHook(request.hook, sides, so_far);
    return hook_status.value_or(0) == 0;
  };
  // Going back from a first switch that was made in part leaves the rest as they are.
  std::erase_if(sidecars,
                [&](const SidecarReport& each) { return how.back && !each.report.idle_side; });
  KF_ASSIGN(const CutoverOutcome outcome,
            SwitchTogether(loop, sidecars, request, how, move_clients));
  SwitchResult result{outcome, hook_status == 0,
                      CutoverToJson(outcome, hook_status,
                                    {sides.source, sides.target, WallNow(), invocation.version})};
  if (hook_status.value_or(0) == 0) return result;
  result.hook_failure = Error(
      Code::kFailed,
      "the hook failed with exit status {}. The switch is made all the same, and only {} takes "
      "writes: move the clients there by hand, or mend the hook and give the same command again",
      *hook_status, sides.target);
  return result;
}

std::string Effect(const config::SwitchOptions& how) {
  return how.fence == config::FenceMode::kNone ? "drains" : "drains and fences";
}

Result<Exit> SwitchPairs(const Invocation& invocation, const Muster& muster,
                         const config::SwitchOptions& how) {
  const std::vector<SidecarReport> pairs = SplitIntoPairs(muster.sidecars);
  if (!how.dry_run) {
    KF_TRY(Consent(invocation,
                   fmt::format("For {}, one after the other,\nthis {} the side that serves, closes "
                               "its clients, and makes the other serve.\nSwitch?",
                               NamePairs(pairs), Effect(how)),
                   "switch"));
  }
  const PairWork switch_one = [&](net::Loop& loop, const SidecarReport& pair) -> PairResult {
    if (pair.report.state == migrate::State::kDone)
      return {.summary = "its migration is done, and " + ServingSide(pair.report) + " is serving"};
    const Result<Report> sides = SidesOfSwitch({pair}, how.back);
    if (!sides.ok()) return {.summary = pair.report.source + " is serving already"};
    const Result<SwitchResult> made = MakeSwitch(invocation, loop, {pair}, *sides, how);
    if (!made.ok()) return PairResult::Failure("", made.status());
    if (!made->hook_failure.ok())
      return {"", PairResult::Grade::kFailed, made->hook_failure.message(), made->json};
    const CutoverOutcome& outcome = made->outcome;
    const std::string summary = how.dry_run
                                    ? "writes would wait for about " + FormatDuration(outcome.took)
                                    : fmt::format("{} is serving; writes waited for {}",
                                                  sides->target, FormatDuration(outcome.took));
    return {"",
            how.dry_run && WouldBeRefused(outcome) ? PairResult::Grade::kFinding
                                                   : PairResult::Grade::kFine,
            summary + Afterthoughts(outcome), made->json};
  };
  return PrintPairResults(invocation.options, how.dry_run
                                                  ? ForAllPairs(invocation.loop, pairs, switch_one)
                                                  : InAWave(invocation.loop, pairs, switch_one));
}

Result<Exit> Switch(const Invocation& invocation, const config::SwitchOptions& how) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const Muster muster, MusterFor(invocation));
  KF_TRY(CheckCanHandOver(muster));
  if (muster.of_pairs()) return SwitchPairs(invocation, muster, how);
  KF_ASSIGN(const Report sides, SidesOfSwitch(muster.sidecars, how.back));
  // The fence is for whole servers, so it would stop the writes to those slots as well.
  if (!sides.slots_left_out.empty() && !options.force && how.fence != config::FenceMode::kNone) {
    return Error(Code::kFailed,
                 "no switch: {}; give the --dir of every sidecar, or else --fence none or --force",
                 migrate::DescribeSlotsLeftOut(sides));
  }
  if (!how.dry_run) {
    KF_TRY(Consent(
        invocation,
        fmt::format("This {} {}, closes its clients, and makes {} the side that serves.\nSwitch?",
                    Effect(how), Printable(sides.source), Printable(sides.target)),
        "switch"));
  }
  KF_ASSIGN(const SwitchResult made,
            MakeSwitch(invocation, invocation.loop, muster.sidecars, sides, how));
  Print(options.json  ? made.json + "\n"
        : how.dry_run ? DryRunReport(made.outcome)
                      : SwitchReport(sides, how, made.outcome, made.hooked));
  KF_TRY(made.hook_failure);
  return how.dry_run && WouldBeRefused(made.outcome) ? Exit::kFinding : Exit::kFine;
}

Result<Report> FinishOne(net::Loop& loop, const SidecarReport& sidecar) {
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(loop, sidecar.place, {.command = control::Command::kFinish}));
  KF_TRY(reply.status().In("not finished"));
  return reply.report.value_or(sidecar.report);
}

Result<Exit> FinishPairs(const Invocation& invocation, const Muster& muster) {
  const std::vector<SidecarReport> pairs = SplitIntoPairs(muster.sidecars);
  KF_TRY(Consent(invocation,
                 fmt::format("This ends the migrations of {}, so there is no going back.\nFinish?",
                             NamePairs(pairs)),
                 "finish"));
  const PairWork finish = [](net::Loop& loop, const SidecarReport& pair) -> PairResult {
    const Result<Report> last =
        pair.report.state == migrate::State::kDone ? pair.report : FinishOne(loop, pair);
    if (!last.ok()) return PairResult::Failure("", last.status());
    return {.summary = "finished, and " + ServingSide(*last) + " is serving"};
  };
  return PrintPairResults(invocation.options, ForAllPairs(invocation.loop, pairs, finish));
}

Result<Exit> FinishMigration(const Invocation& invocation) {
  KF_ASSIGN(Muster muster, MusterFor(invocation));
  // A finish of several that was cut short has ended some of them.
  const auto is_done = [](const SidecarReport& each) {
    return each.report.state == migrate::State::kDone;
  };
  if (!std::ranges::all_of(muster.sidecars, is_done)) std::erase_if(muster.sidecars, is_done);
  KF_TRY(CheckCanHandOver(muster));
  if (muster.of_pairs()) return FinishPairs(invocation, muster);
  const Report before = MergeReports(muster.sidecars);
  for (const SidecarReport& each : muster.sidecars) {
    if (each.report.direction != before.direction)
      return Error(Code::kFailed,
                   "not finished: the last switch was made only in part; give that command again");
  }
  if (before.idle_side) {
    KF_TRY(Consent(
        invocation,
        fmt::format(
            "This stops copying the writes of {} to {}, so there is no going back.\nFinish?",
            Printable(before.source), Printable(before.target)),
        "finish"));
  }
  for (SidecarReport& sidecar : muster.sidecars) {
    KF_ASSIGN(sidecar.report, FinishOne(invocation.loop, sidecar));
  }
  const bool fenced = before.idle_side && before.idle_side->fence != migrate::FenceState::kNone;
  Print(invocation.options.json
            ? ReportToJson(MergeReports(muster.sidecars)) + "\n"
            : fmt::format(
                  "Finished. {} is serving.{}\n", Printable(before.source),
                  fenced
                      ? fmt::format(
                            " {} stays fenced until it restarts, or `keyferry unfence` lifts that.",
                            Printable(before.target))
                      : ""));
  return Exit::kFine;
}

Result<Exit> LiftFence(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const migrate::Unfenced lifted,
            migrate::Unfence(invocation.loop, options.target.value_or(config::Address())));
  const nlohmann::ordered_json json = {{"unfenced", lifted.servers},
                                       {"unreached", lifted.unreached}};
  if (options.json) {
    Print(json.dump(-1, ' ', true, nlohmann::json::error_handler_t::replace) + "\n");
  } else if (lifted.servers == 0) {
    Print("There is no fence.\n");
  } else {
    Print(
        fmt::format("Lifted the fence of {}. If the migration was not finished, run `keyferry "
                    "release` there too.\n",
                    Counted(lifted.servers, "server")));
  }
  for (const std::string& replica : lifted.unreached)
    Tell("keyferry: a replica may still be fenced: " + Printable(replica) + "\n");
  return lifted.unreached.empty() ? Exit::kFine : Exit::kFinding;
}

config::Setting FenceSetting(config::FenceMode* mode) {
  const std::vector<std::string_view> names = {"auto", "none"};
  config::Setting setting{"fence", config::Setting::Form::kValue, "HOW",
                          "auto, or none where ACLs cannot be changed (auto)"};
  setting.choices = names;
  setting.apply = [mode, names](config::Draft&, std::string_view text) {
    const config::Parsed<size_t> index = config::FindChoice(text, names);
    if (index.ok()) *mode = static_cast<config::FenceMode>(*index);
    return index.problem();
  };
  return setting;
}

}  // namespace

Subcommand SwitchCommand() {
  auto how = std::make_shared<config::SwitchOptions>();
  return {
      .name = "switch",
      .summary = "Make the target the side that serves, and keep the way back open",
      .details =
          R"(It pauses the old side, drains it, takes the right to write from its users, runs the hook and
closes its clients. From then on the new side's writes are copied back. The hook finds the new
address in KEYFERRY_TARGET, KEYFERRY_TARGET_HOST and KEYFERRY_TARGET_PORT, and writes wait for it
for up to --pause. If a switch is cut short, the same command completes it.)",
      .examples = {"keyferry switch --dry-run",
                   "keyferry switch --hook './repoint \"$KEYFERRY_TARGET\"'",
                   "keyferry switch --back --yes", "keyferry switch --only 'eu-*' --hook ./repoint",
                   "keyferry switch --dir shard-a --dir shard-b"},
      .settings = {"dir", "yes", "force", config::kCutoverGroup, config::kReachGroup},
      .own_settings =
          {config::SwitchSetting("back", "Return to the side that was the source", &how->back),
           config::SwitchSetting("dry-run", "Say what stands in the way, and change nothing",
                                 &how->dry_run),
           config::SwitchSetting("one-way", "Keep no way back, and finish at once", &how->one_way),
           FenceSetting(&how->fence)},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = [how](const Invocation& invocation) { return Switch(invocation, *how); },
  };
}

Subcommand FinishCommand() {
  return {
      .name = "finish",
      .summary = "After a switch, close the way back and end the migration",
      .details = "It removes keyferry's own data and user from the idle side, which stays fenced.",
      .examples = {"keyferry finish", "keyferry finish --yes --dir shard-a --dir shard-b"},
      .settings = {"dir", "yes", config::kReachGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = FinishMigration,
  };
}

Subcommand UnfenceCommand() {
  return {
      .name = "unfence",
      .operands = {"TARGET"},
      .summary = "Give the users of a fenced deployment their rights back",
      .details =
          R"(It needs no data folder, and covers every master and replica of TARGET, which is the side that a
switch has left. It refuses while a migration is writing there. Running it twice does no harm.)",
      .examples = {"keyferry unfence 10.0.0.1:6379"},
      .settings = {config::kTargetGroup},
      .stops_on_signal = true,
      .run = LiftFence,
  };
}

}  // namespace keyferry::cli

#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

std::vector<std::string> LimitsOf(const migrate::Report& report) {
  const auto bytes = report.max_bytes_per_second;
  const auto commands = report.max_commands_per_second;
  return {report.name, bytes ? FormatBytes(*bytes) + " a second" : "no limit",
          commands ? FormatCount(*commands) + " a second" : "no limit"};
}

Result<Exit> Limit(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(Muster muster, MusterFor(invocation));
  KF_TRY(muster.AllRunning());
  for (SidecarReport& sidecar : muster.sidecars) {
    KF_ASSIGN(const control::ControlReply reply, control::Ask(invocation.loop, sidecar.place,
                                                              {.command = control::Command::kLimit,
                                                               .rate = options.rate,
                                                               .only = options.only}));
    KF_TRY(reply.status());
    sidecar.report = reply.report.value_or(sidecar.report);
  }
  std::vector<std::vector<std::string>> rows = {
      {muster.of_pairs() ? "PAIR" : "SIDECAR", "BYTES", "COMMANDS"}};
  for (const SidecarReport& each : SplitIntoPairs(muster.sidecars))
    rows.push_back(LimitsOf(each.report));
  if (!muster.of_pairs() && rows.size() == 2)
    rows = {{"bytes", rows[1][1], ""}, {"commands", rows[1][2], ""}};
  Print(options.json ? ReportToJson(MergeReports(muster.sidecars)) + "\n"
                     : FormatTable(rows, "lll"));
  return Exit::kFine;
}

}  // namespace

Subcommand LimitCommand() {
  return {
      .name = "limit",
      .summary = "Show or change how fast the running keyferry writes to the target",
      .details =
          "0 lifts a limit. A change lasts until the process ends, and is for each pair by itself.",
      .examples = {"keyferry limit --max-bytes-per-second 20mb",
                   "keyferry limit --max-commands-per-second 0"},
      .settings = {"dir", config::kPaceGroup, config::kReachGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = Limit,
  };
}

}  // namespace keyferry::cli

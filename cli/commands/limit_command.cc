#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

Result<Exit> Limit(const Invocation& invocation) {
  const std::string& dir = invocation.options.dir;
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(invocation.loop, dir,
                         {.command = control::Command::kLimit, .rate = invocation.options.rate}));
  KF_TRY(reply.status());
  if (!reply.report) return Error(Code::kDamaged, "keyferry in {} sent no report", dir);
  const auto bytes = reply.report->max_bytes_per_second;
  const auto commands = reply.report->max_commands_per_second;
  Print(invocation.options.json
            ? ReportToJson(*reply.report) + "\n"
            : fmt::format("bytes     {}\ncommands  {}\n",
                          bytes ? FormatBytes(*bytes) + " a second" : "no limit",
                          commands ? FormatCount(*commands) + " a second" : "no limit"));
  return Exit::kFine;
}

}  // namespace

Subcommand LimitCommand() {
  return {
      .name = "limit",
      .summary = "Show or change how fast the running keyferry writes to the target",
      .details = "0 lifts a limit. A change lasts until the process ends.",
      .examples = {"keyferry limit --max-bytes-per-second 20mb",
                   "keyferry limit --max-commands-per-second 0"},
      .settings = {"dir", config::kPaceGroup},
      .stops_on_signal = true,
      .run = Limit,
  };
}

}  // namespace keyferry::cli

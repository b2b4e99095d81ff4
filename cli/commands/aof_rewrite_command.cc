#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

Result<Exit> Rewrite(const Invocation& invocation) {
  const std::string& dir = invocation.options.dir;
  const SteadyTime start = SteadyNow();
  LiveLine live;
  live.Show("rewrite: taking a new snapshot from the source");
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(invocation.loop, dir, {.command = control::Command::kRewrite}));
  live.Show("");
  KF_TRY(reply.status().In("no rewrite"));
  if (!reply.report) return Error(Code::kDamaged, "keyferry in {} sent no report", dir);
  Print(invocation.options.json
            ? ReportToJson(*reply.report) + "\n"
            : fmt::format("The AOF has a new base after {}, and takes {}.\n",
                          FormatDuration(Since(start)),
                          FormatBytes(Sum(*reply.report, &migrate::ShardReport::disk_bytes))));
  return Exit::kFine;
}

}  // namespace

Subcommand RewriteCommand() {
  return {
      .name = "aof rewrite",
      .summary = "Have the running keyferry replace its AOF's base with a new snapshot",
      .details = "This costs the source a fork. The stream is not interrupted.",
      .examples = {"keyferry aof rewrite --dir /srv/backup"},
      .settings = {"dir"},
      .stops_on_signal = true,
      .run = Rewrite,
  };
}

}  // namespace keyferry::cli

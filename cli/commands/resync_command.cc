#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

// Empty if no shard waits.
std::string DescribeResets(const migrate::Report& report) {
  std::string text;
  for (const migrate::ShardReport& shard : report.shards) {
    if (!shard.source_reset) continue;
    text += fmt::format("{} came back with {}, where keyferry holds {}.\n", Printable(shard.source),
                        Counted(shard.source_reset->source_keys, "key"),
                        FormatCount(shard.source_reset->held_keys));
  }
  return text;
}

Result<Exit> Resync(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const SidecarReport sidecar, TheOneMigration(invocation));
  const migrate::Report& report = sidecar.report;
  const std::string resets = DescribeResets(report);
  if (!resets.empty() && !options.yes) {
    if (!CanAsk())
      return Error(Code::kUsage, "there is no terminal to confirm the resync on; pass --yes");
    const std::string question =
        fmt::format("{}This replaces the AOF{} with what the source has now.\nResync?", resets,
                    report.target.empty() ? "" : " and the keys on the target");
    if (!Confirm(invocation.loop, question))
      return Error(Code::kStopped, "no resync: not confirmed");
  }
  // Without asking the sidecar, which may have seen a reset since: nobody has confirmed that one.
  if (resets.empty()) return Error(Code::kFailed, "no resync: the source has not been reset");
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(invocation.loop, sidecar.place, {.command = control::Command::kResync}));
  KF_TRY(reply.status().In("no resync"));
  Print(options.json ? ReportToJson(reply.report.value_or(report)) + "\n"
                     : "The source is followed again, starting with a full sync.\n");
  return Exit::kFine;
}

}  // namespace

Subcommand ResyncCommand() {
  return {
      .name = "resync",
      .summary = "Accept a source that has been reset, and copy it afresh",
      .details =
          R"(When a source comes back with a new history and under half of its keys, keyferry keeps the
target and the AOF as they were. This gives them up for what the source has now.)",
      .examples = {"keyferry resync", "keyferry resync --dir /srv/backup --yes"},
      .settings = {"dir", "yes", config::kReachGroup},
      .stops_on_signal = true,
      .run = Resync,
  };
}

}  // namespace keyferry::cli

#include "cli/commands/subcommand.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "migrate/handover/abandon.h"

namespace keyferry::cli {
namespace {

Result<Exit> Release(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  const Result<migrate::ReleaseCounts> counts = migrate::ReleaseTarget(
      invocation.loop, options.target.value_or(config::Address()), options.force);
  if (counts.status().Is(Code::kStopped)) {
    return Error(Code::kStopped, "interrupted; the same command releases the rest");
  }
  KF_TRY(counts);
  Print(options.json ? ReleaseToJson(*counts) + "\n"
                     : fmt::format("Released {}, of which {} had passed.\n",
                                   Counted(counts->released, "held deadline"),
                                   FormatCount(counts->expired)));
  return Exit::kFine;
}

}  // namespace

Subcommand ReleaseCommand() {
  return {
      .name = "release",
      .operands = {"TARGET"},
      .summary = "Turn the held deadlines on TARGET into real ones",
      .details =
          R"(For a migration that was given up, or whose data folder is lost; a cutover does this itself.
Keys whose deadline has passed are deleted. Running it twice does no harm. It spares running
migrations, and refuses where several have stopped, unless --force is given.)",
      .examples = {"keyferry release 10.0.0.2:6379"},
      .settings = {"force", config::kTargetGroup},
      .stops_on_signal = true,
      .run = Release,
  };
}

}  // namespace keyferry::cli

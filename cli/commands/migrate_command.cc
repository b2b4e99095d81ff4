#include "cli/commands/serve.h"

namespace keyferry::cli {

Subcommand MigrateCommand() {
  auto linger = std::make_shared<bool>(false);
  return {
      .name = "migrate",
      .operands = {"SOURCE", "TARGET"},
      .summary = "Copy SOURCE to TARGET, then follow it until the cutover",
      .details =
          R"(The same command again resumes. An address is HOST:PORT, redis://[USER:PASSWORD@]HOST:PORT,
rediss://..., unix:///PATH or redis+sentinel://HOST:PORT[,HOST:PORT]/NAME. Any node of a cluster
stands for the cluster. A path as SOURCE is an RDB, an AOF or a manifest, which is loaded once.
--existing flush deletes all of the target's keys (with --slots, all in those slots).)",
      .examples = {"keyferry migrate 10.0.0.1:6379 10.0.0.2:6379",
                   "keyferry migrate old:6379 rediss://new:6380 --target-password-file new.pass",
                   "keyferry migrate old:6379 new:6379 --include-key 'user:*' --db-map 3:0",
                   "keyferry migrate dump.rdb new:6379", "keyferry migrate --config keyferry.yaml"},
      .settings = {"dir", config::kReplayGroup, config::kSelectionGroup, config::kPaceGroup,
                   config::kPortsGroup, config::kDiskGroup, config::kLinkGroup,
                   config::kSourceGroup, config::kTargetGroup},
      .own_settings = {config::SwitchSetting(
          "linger", "Once done, stay idle until stopped, as a container should", linger.get())},
      .stops_on_signal = true,
      .run = [linger](const Invocation& invocation) { return Serve(invocation, *linger); },
  };
}

}  // namespace keyferry::cli

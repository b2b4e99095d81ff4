#include "cli/commands/subcommand.h"

namespace keyferry::cli {

// Each is defined in a file of its own, or of its family.
Subcommand MigrateCommand();
Subcommand ProxyCommand();
Subcommand CheckCommand();
Subcommand StatusCommand();
Subcommand VerifyCommand();
Subcommand SwitchCommand();
Subcommand GatewayCommand();
Subcommand FinishCommand();
Subcommand UnfenceCommand();
Subcommand CutoverCommand();
Subcommand LimitCommand();
Subcommand ReleaseCommand();
Subcommand ResyncCommand();
Subcommand ReportCommand();
Subcommand LagCommand();
Subcommand AofCheckCommand();
Subcommand AofInfoCommand();
Subcommand AofFreshestCommand();
Subcommand RewriteCommand();

std::vector<Subcommand> Subcommands() {
  return {MigrateCommand(), ProxyCommand(),       CheckCommand(),   StatusCommand(),
          VerifyCommand(),  SwitchCommand(),      GatewayCommand(), FinishCommand(),
          UnfenceCommand(), CutoverCommand(),     LimitCommand(),   ReleaseCommand(),
          ResyncCommand(),  ReportCommand(),      LagCommand(),     AofCheckCommand(),
          AofInfoCommand(), AofFreshestCommand(), RewriteCommand()};
}

}  // namespace keyferry::cli

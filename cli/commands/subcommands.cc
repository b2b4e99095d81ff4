#include "cli/commands/subcommand.h"

namespace keyferry::cli {

// Each is defined in a file of its own.
Subcommand MigrateCommand();
Subcommand ProxyCommand();
Subcommand CheckCommand();
Subcommand StatusCommand();
Subcommand VerifyCommand();
Subcommand CutoverCommand();
Subcommand LimitCommand();
Subcommand ReleaseCommand();
Subcommand ResyncCommand();
Subcommand LagCommand();
Subcommand AofCheckCommand();
Subcommand AofInfoCommand();
Subcommand AofFreshestCommand();
Subcommand RewriteCommand();

std::vector<Subcommand> Subcommands() {
  std::vector<Subcommand> all;
  all.push_back(MigrateCommand());
  all.push_back(ProxyCommand());
  all.push_back(CheckCommand());
  all.push_back(StatusCommand());
  all.push_back(VerifyCommand());
  all.push_back(CutoverCommand());
  all.push_back(LimitCommand());
  all.push_back(ReleaseCommand());
  all.push_back(ResyncCommand());
  all.push_back(LagCommand());
  all.push_back(AofCheckCommand());
  all.push_back(AofInfoCommand());
  all.push_back(AofFreshestCommand());
  all.push_back(RewriteCommand());
  return all;
}

}  // namespace keyferry::cli

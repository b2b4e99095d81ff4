#include <optional>

#include "cli/command_line.h"
#include "cli/output/console.h"
#include "cli/process/process.h"
#include "cli/version.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

Result<Exit> Dispatch(std::vector<std::string> args) {
  const std::vector<Subcommand> subcommands = Subcommands();
  KF_ASSIGN(CommandLine line, ParseCommandLine(subcommands, Version(), std::move(args)));
  if (line.subcommand == nullptr) {
    Print(line.text);
    return Exit::kFine;
  }
  SetUpLog(line.options.log_level);
  net::Loop loop;
  std::optional<StopOnSignal> stop_on_signal;
  if (line.subcommand->stops_on_signal) stop_on_signal.emplace(loop);
  return line.subcommand->run(
      {line.options, line.operands, line.given, loop, line.settings, Version()});
}

Exit Complain(const Status& error) {
  Tell("keyferry: " + Printable(error.message()) + "\n");
  return error.Is(Code::kUsage) ? Exit::kUsage : Exit::kFailed;
}

Exit Main(std::span<char*> args) {
  PrepareProcess();
  std::vector<std::string> copies(args.begin(), args.end());
  HidePasswords(args);
  const Result<Exit> exit = Dispatch(std::move(copies));
  if (!exit.ok()) return Complain(exit.status());
  const Status output = OutputStatus();
  return output.ok() || output.Is(Code::kStopped) ? *exit : Complain(output);
}

}  // namespace
}  // namespace keyferry::cli

int main(int argc, char** argv) {
  return static_cast<int>(keyferry::cli::Main({argv + std::min(argc, 1), argv + argc}));
}

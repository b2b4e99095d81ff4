// From the arguments to a subcommand and its options.
#pragma once

#include <string>
#include <vector>

#include "cli/commands/subcommand.h"

namespace keyferry::cli {

struct CommandLine {
  const Subcommand* subcommand = nullptr;  // Null if all that was asked for is `text`.
  std::string text;                        // The help or the version.
  config::Options options;
  config::LoadRequest settings;
  std::vector<std::string> operands;
  std::set<std::string> given;
};

// `args` is without the program's name. Every error is kUsage.
Result<CommandLine> ParseCommandLine(const std::vector<Subcommand>& subcommands,
                                     std::string_view version, std::vector<std::string> args);

}  // namespace keyferry::cli

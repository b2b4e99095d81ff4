// The flags and words of the command line, for the parser, the man page and completion alike.
#pragma once

#include <string>
#include <vector>

#include "cli/commands/subcommand.h"
#include "config/load.h"

namespace keyferry::cli {

inline constexpr const char* kAbout =
    "keyferry moves a live Redis or Valkey server to another, exactly, and proves it.";
// Of `aof`, the only family of subcommands.
inline constexpr const char* kFamilySummary = "Check, list, rank and rewrite append-only files";

// "[SOURCE]" and "SOURCE" both give "source".
std::string OperandName(std::string operand);
// The settings that `subcommand` takes, and those that only others of `all` do.
config::LoadRequest SettingsOf(const Subcommand& subcommand, const std::vector<Subcommand>& all);
// --config, which is a flag of every subcommand but no YAML key.
const config::Setting& ConfigFlag();
std::string HelpOf(const config::Setting& setting);

}  // namespace keyferry::cli

// A subcommand is one file that returns this description, and one line in subcommands.cc.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "cli/control/whereabouts.h"
#include "config/load.h"
#include "config/options.h"
#include "config/setting.h"
#include "core/base/status.h"
#include "core/net/loop.h"

namespace keyferry::cli {

enum class Exit { kFine = 0, kFinding = 1, kUsage = 2, kFailed = 3 };

struct Invocation {
  config::Options options;
  std::vector<std::string> operands;  // As typed, so an address may hold a password.
  std::set<std::string> given;        // The settings that were on the command line.
  net::Loop& loop;                    // The main thread's.

  const config::LoadRequest& settings;  // From which `options` were read.
  std::string_view version;

  // Every --at and --dir. With --at, a folder counts only if it is on the command line.
  [[nodiscard]] std::vector<control::Whereabouts> places() const;
};

struct Subcommand {
  std::string name;  // "status", or "aof check" within a family.
  // As in the usage line: "PATH", "[PATH]", "PATH...", "[PATH...]". SOURCE and TARGET are read
  // into the options, and may come from the config file instead.
  std::vector<std::string> operands;
  std::string summary;  // One line.
  std::string details;  // Further lines, wrapped by hand.
  std::vector<std::string> examples;
  // Groups of config::Settings(), or single names. --config, --json and --log-level are implied.
  std::vector<std::string_view> settings;
  // Flags and YAML keys that no other subcommand needs. `run` keeps their fields alive.
  std::vector<config::Setting> own_settings;
  bool several_dirs = false;  // Whether --dir and --at may be repeated.
  // Whether SIGINT and SIGTERM stop Invocation::loop, instead of ending the process.
  bool stops_on_signal = false;
  // An error is printed as one line, and is exit status 2 for Code::kUsage and otherwise 3.
  std::function<Result<Exit>(const Invocation&)> run;
};

// In the order of the help.
std::vector<Subcommand> Subcommands();

}  // namespace keyferry::cli

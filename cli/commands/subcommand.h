// A subcommand is one file that returns this description, and one line in subcommands.cc.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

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

  // Every --dir.
  [[nodiscard]] std::vector<std::string> dirs() const {
    std::vector<std::string> all = options.more_dirs;
    all.insert(all.begin(), options.dir);
    return all;
  }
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
  bool several_dirs = false;  // Whether --dir may be repeated.
  // Whether SIGINT and SIGTERM stop Invocation::loop, instead of ending the process.
  bool stops_on_signal = false;
  // An error is printed as one line, and is exit status 2 for Code::kUsage and otherwise 3.
  std::function<Result<Exit>(const Invocation&)> run;
};

// In the order of the help.
std::vector<Subcommand> Subcommands();

}  // namespace keyferry::cli

// From the environment, a config file and the command line to Options. Later ones win.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "config/options.h"
#include "config/setting.h"

namespace keyferry::config {

struct LoadRequest {
  std::vector<const Setting*> used;  // By the command that is being run.
  // One file serves every command, so it may hold these too. They are checked, and have no effect.
  std::vector<const Setting*> others;
  std::string file;  // None if empty.
  // The command line's values, by setting. They replace the file's, for lists too.
  std::map<std::string, std::vector<std::string>> flags;
  // The same for a row of --pairs. They replace the flags.
  std::map<std::string, std::vector<std::string>> row;
};

Parsed<Options> Load(const LoadRequest& request);

}  // namespace keyferry::config

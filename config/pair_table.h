// The table that --pairs names: a source and a target in each row, and perhaps settings of their
// own.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "config/load.h"

namespace keyferry::config {

inline constexpr size_t kMostPairs = 1000;

struct Pair {
  std::string name;
  int line = 0;
  Options options;                                        // With a data folder of its own.
  std::map<std::string, std::vector<std::string>> cells;  // By setting. They may hold passwords.
};

struct PairTable {
  std::vector<Pair> pairs;
  std::vector<std::string> ignored_titles;
};

// The folder within `dir` that holds those of the pairs.
std::string PairsDir(const std::string& dir);
// The name of a pair's folder.
std::string FolderNameOf(std::string_view pair);

// A row's cells win over all that `common` gives. A problem names the first lines that are wrong.
Parsed<PairTable> ParsePairs(std::string_view text, const LoadRequest& common);
// A problem starts with the path.
Parsed<PairTable> ReadPairs(const std::string& path, const LoadRequest& common);

}  // namespace keyferry::config

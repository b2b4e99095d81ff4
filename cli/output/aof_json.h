// What `aof check`, `info` and `freshest` print with --json: one line each.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "proxy/aof_tools/analysis.h"
#include "proxy/aof_tools/freshness.h"

namespace keyferry::cli {

struct CheckedFile {
  std::string path;
  aof_tools::Analysis analysis;
  uint64_t ok_up_to_line = 0;
  std::optional<std::string> cut_to;  // Where a fix kept what it cut.
};

struct CheckReport {
  std::vector<CheckedFile> files;
  std::vector<std::string> errors;  // Why it is not valid.
  std::vector<std::string> warnings;
};

struct AofInfo {
  aof_tools::Aof aof;
  aof_tools::Freshness freshness;
};

std::string CheckToJson(const CheckReport& report);
std::string InfoToJson(const std::vector<AofInfo>& infos);
std::string RankingToJson(const std::vector<aof_tools::Freshness>& ranking,
                          const std::vector<std::string>& warnings);

}  // namespace keyferry::cli

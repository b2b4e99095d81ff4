// What a command did to each of several pairs.
#pragma once

#include <string>
#include <vector>

#include "core/base/status.h"

namespace keyferry::cli {

struct PairResult {
  // Worst first.
  enum class Grade { kFailed, kFinding, kNotTried, kFine };

  std::string name;
  Grade grade = Grade::kFine;
  std::string summary;      // One line.
  std::string json = "{}";  // What the command prints for a single migration.

  static PairResult Failure(std::string name, const Status& error) {
    return {std::move(name), Grade::kFailed, error.message()};
  }
};

using PairResults = std::vector<PairResult>;

// Both put problems first.
std::string PairResultsToTable(PairResults results);
// A list. Each has the members of its `json`, and `name`, `result` and `summary`.
std::string PairResultsToJson(PairResults results);
PairResult::Grade WorstOf(const PairResults& results);

}  // namespace keyferry::cli

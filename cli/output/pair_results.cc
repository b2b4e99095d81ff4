#include "cli/output/pair_results.h"

#include <algorithm>
#include <array>

#include "cli/control/json.h"
#include "cli/output/format.h"

namespace keyferry::cli {
namespace {

const char* GradeName(PairResult::Grade grade) {
  static constexpr std::array kNames = {"failed", "finding", "not-tried", "ok"};
  return kNames.at(static_cast<size_t>(grade));
}

}  // namespace

std::string PairResultsToTable(PairResults results) {
  std::ranges::stable_sort(results, {}, &PairResult::grade);
  std::vector<std::vector<std::string>> rows = {{"PAIR", "RESULT", ""}};
  for (const PairResult& result : results)
    rows.push_back({result.name, GradeName(result.grade), result.summary});
  return FormatTable(std::move(rows), "lll");
}

std::string PairResultsToJson(PairResults results) {
  std::ranges::stable_sort(results, {}, &PairResult::grade);
  std::string list;
  for (const PairResult& result : results) {
    list +=
        fmt::format(R"({}{{"name":{},"result":"{}","summary":{}{}{})", list.empty() ? "" : ",",
                    TextToJson(result.name), GradeName(result.grade), TextToJson(result.summary),
                    result.json == "{}" ? "" : ",", result.json.substr(1));
  }
  return "[" + list + "]";
}

PairResult::Grade WorstOf(const PairResults& results) {
  return results.empty() ? PairResult::Grade::kFine
                         : std::ranges::min(results, {}, &PairResult::grade).grade;
}

}  // namespace keyferry::cli

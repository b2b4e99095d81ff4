#include <fmt/chrono.h>

#include "cli/commands/subcommand.h"
#include "cli/output/aof_json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using aof_tools::Freshness;

// No heading, so that the first word is the winner.
std::string RankingTable(const std::vector<Freshness>& ranking) {
  std::vector<std::vector<std::string>> rows;
  for (const Freshness& each : ranking) {
    const auto seconds = static_cast<std::time_t>(ToUnixMs(each.changed) / 1000);
    rows.push_back({each.name,
                    each.offset ? fmt::format("offset {}", each.offset->value())
                                : fmt::format("changed {:%F %T} UTC", fmt::gmtime(seconds)),
                    fmt::format("by {}", EvidenceName(each.evidence))});
  }
  return FormatTable(std::move(rows), "lll");
}

Result<Exit> Freshest(const Invocation& invocation) {
  std::vector<Freshness> ranking;
  std::vector<std::string> warnings;
  for (const std::string& operand : invocation.operands) {
    KF_ASSIGN(const auto paths, aof_tools::Locate(operand));
    if (paths.size() > 1) {
      return Error(Code::kUsage, "{} holds {} AOFs; name one, such as {}", operand, paths.size(),
                   paths.front());
    }
    KF_ASSIGN(const aof_tools::Aof aof, aof_tools::Describe(paths.front()));
    if (!aof.ledger_problem.ok()) warnings.push_back(aof.ledger_problem.message());
    KF_ASSIGN(ranking.emplace_back(), aof_tools::FreshnessOf(aof, operand));
  }
  for (std::string& warning : aof_tools::Rank(ranking)) warnings.push_back(std::move(warning));
  Print(invocation.options.json ? RankingToJson(ranking, warnings) : RankingTable(ranking));
  for (const std::string& warning : warnings)
    Tell(fmt::format("warning: {}\n", Printable(warning)));
  return Exit::kFine;
}

}  // namespace

Subcommand AofFreshestCommand() {
  return {
      .name = "aof freshest",
      .operands = {"PATH..."},
      .summary = "Rank several AOFs of one source, the freshest first",
      .details =
          "The highest endoffset wins, else startoffset plus file size, else the latest change.\n"
          "A warning says where two cannot be compared.",
      .examples = {"keyferry aof freshest node-a/appendonlydir node-b/appendonlydir"},
      .run = Freshest,
  };
}

}  // namespace keyferry::cli

#include <algorithm>
#include <nlohmann/json.hpp>

#include "cli/commands/subcommand.h"
#include "cli/output/console.h"
#include "cli/output/findings_text.h"
#include "cli/output/format.h"
#include "migrate/job/dry_run.h"

namespace keyferry::cli {
namespace {

using migrate::check::Finding;
using migrate::check::Outcome;
using migrate::check::Severity;

uint64_t Count(const Outcome& outcome, Severity severity) {
  return std::ranges::count(outcome.findings, severity, &Finding::severity);
}

bool IsFine(const Outcome& outcome) {
  return Count(outcome, Severity::kNote) == outcome.findings.size();
}

std::string ToJson(const Outcome& outcome) {
  using Json = nlohmann::ordered_json;
  Json findings = Json::array();
  for (const Finding& finding : outcome.findings) {
    findings.push_back({{"severity", NameOf(finding.severity)},
                        {"topic", finding.topic},
                        {"message", finding.message},
                        {"cure", finding.cure}});
  }
  const Json json = {{"ok", IsFine(outcome)},
                     {"complete", outcome.complete},
                     {"source", outcome.source},
                     {"target", outcome.target},
                     {"findings", findings}};
  return json.dump(-1, ' ', true, Json::error_handler_t::replace) + "\n";
}

std::string ToText(const Outcome& outcome) {
  std::string text = FormatTable({{"source", outcome.source}, {"target", outcome.target}}, "ll") +
                     FindingsToText(outcome.findings);
  const bool for_the_switch = std::ranges::any_of(
      outcome.findings, [](const Finding& each) { return each.topic.starts_with("switch-"); });
  if (IsFine(outcome)) {
    return text + "\nNothing stands in the way" +
           (for_the_switch ? " of the copy. Read the notes before the switch.\n" : ".\n");
  }
  return text + fmt::format("\n{} and {}{}.\n",
                            Counted(Count(outcome, Severity::kProblem), "problem"),
                            Counted(Count(outcome, Severity::kWarning), "warning"),
                            outcome.complete ? "" : "; the rest could not be checked");
}

Result<Exit> Check(const Invocation& invocation) {
  KF_ASSIGN(const Outcome outcome, migrate::check::Check(invocation.loop, invocation.options));
  Print(invocation.options.json ? ToJson(outcome) : ToText(outcome));
  if (!outcome.complete) return Exit::kFailed;
  return IsFine(outcome) ? Exit::kFine : Exit::kFinding;
}

}  // namespace

Subcommand CheckCommand() {
  return {
      .name = "check",
      .operands = {"SOURCE", "TARGET"},
      .summary = "Say what would go wrong in a migration, and write nothing",
      .details =
          R"(Give it the flags or the config file of the migration. Each finding comes with its cure. Exit
status 1 means a problem or a warning, and 3 that a side could not be reached.)",
      .examples = {"keyferry check 10.0.0.1:6379 10.0.0.2:6379",
                   "keyferry check old:6379 new:6379 --existing replace --db-map 3:0",
                   "keyferry check --config keyferry.yaml --json"},
      .settings = {"dir", config::kReplayGroup, config::kSelectionGroup, config::kDiskGroup,
                   config::kLinkGroup, config::kSourceGroup, config::kTargetGroup},
      .stops_on_signal = true,
      .run = Check,
  };
}

}  // namespace keyferry::cli

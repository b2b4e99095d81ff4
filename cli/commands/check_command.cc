#include <algorithm>
#include <nlohmann/json.hpp>

#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/findings_text.h"
#include "cli/output/format.h"
#include "core/base/text.h"
#include "core/io/file_system.h"
#include "migrate/job/dry_run.h"

namespace keyferry::cli {
namespace {

using migrate::check::Finding;
using migrate::check::Outcome;
using migrate::check::Plan;
using migrate::check::Severity;

constexpr size_t kChecksAtOnce = 64;

uint64_t Count(const Outcome& outcome, Severity severity) {
  return std::ranges::count(outcome.findings, severity, &Finding::severity);
}

bool IsFine(const Outcome& outcome) {
  return Count(outcome, Severity::kNote) == outcome.findings.size();
}

nlohmann::ordered_json PlanToJson(const std::optional<Plan>& plan) {
  if (!plan) return nullptr;
  return {{"keys", plan->keys},
          {"bytes", plan->bytes},
          {"disk_bytes", plan->disk_bytes},
          {"copy_ms", plan->copy.count()},
          {"verify_ms", plan->verify.count()}};
}

std::string PlanToText(const Plan& plan) {
  const auto about = [](Millis time) {
    return time < std::chrono::seconds(1) ? "under a second" : "about " + FormatDuration(time);
  };
  return fmt::format("{} in {}; up to {} of disk; {} to copy, and {} to verify",
                     Counted(plan.keys, "key"), FormatBytes(plan.bytes),
                     FormatBytes(plan.disk_bytes), about(plan.copy), about(plan.verify));
}

std::string Tally(const Outcome& outcome) {
  return fmt::format("{} and {}{}", Counted(Count(outcome, Severity::kProblem), "problem"),
                     Counted(Count(outcome, Severity::kWarning), "warning"),
                     outcome.complete ? "" : "; the rest could not be checked");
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
  const Json json = {
      {"ok", IsFine(outcome)},    {"complete", outcome.complete},     {"source", outcome.source},
      {"target", outcome.target}, {"plan", PlanToJson(outcome.plan)}, {"findings", findings}};
  return json.dump(-1, ' ', true, Json::error_handler_t::replace);
}

std::string ToText(const Outcome& outcome) {
  std::vector<std::vector<std::string>> rows = {{"source", outcome.source},
                                                {"target", outcome.target}};
  if (outcome.plan) rows.push_back({"plan", PlanToText(*outcome.plan)});
  const std::string text = FormatTable(rows, "ll") + FindingsToText(outcome.findings);
  const bool for_the_switch = std::ranges::any_of(
      outcome.findings, [](const Finding& each) { return each.topic.starts_with("switch-"); });
  if (IsFine(outcome)) {
    return text + "\nNothing stands in the way" +
           (for_the_switch ? " of the copy. Read the notes before the switch.\n" : ".\n");
  }
  return text + "\n" + Tally(outcome) + ".\n";
}

// No pair is faster than by itself, and only so many take a snapshot at once.
Plan PlanOfAll(const config::Options& options, const config::PairTable& table,
               const std::vector<Result<Outcome>>& outcomes) {
  Plan all;
  Plan longest;
  std::map<std::string, Millis> by_host;
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const Plan plan = outcomes[i].ok() ? outcomes[i]->plan.value_or(Plan()) : Plan();
    all = {all.keys + plan.keys, all.bytes + plan.bytes, all.disk_bytes + plan.disk_bytes,
           all.copy + plan.copy, all.verify + plan.verify};
    Millis& of_host = by_host[table.pairs[i].options.source.value_or(config::Address()).tcp.host] +=
        plan.copy;
    longest.copy = std::max({longest.copy, plan.copy, of_host / options.snapshots_per_host()});
    longest.verify = std::max(longest.verify, plan.verify);
  }
  all.copy = std::max(longest.copy, all.copy / options.snapshots_at_once());
  all.verify = std::max(longest.verify, all.verify / static_cast<int64_t>(kPairsAtOnce));
  return all;
}

// Empty if there is room, or no telling.
std::string DiskWarning(const std::string& dir, const Plan& plan) {
  Result<uint64_t> free = io::RealFileSystem().FreeBytes(dir);
  if (!free.ok()) free = io::RealFileSystem().FreeBytes(io::FolderOf(dir));
  if (!free.ok() || *free >= plan.disk_bytes) return {};
  return fmt::format("together the pairs may need {}, and {} has {} free",
                     FormatBytes(plan.disk_bytes), Printable(dir), FormatBytes(*free));
}

PairResult ResultOf(const std::string& name, const Result<Outcome>& outcome) {
  if (!outcome.ok()) return PairResult::Failure(name, outcome.status());
  const auto grade = !outcome->complete ? PairResult::Grade::kFailed
                     : IsFine(*outcome) ? PairResult::Grade::kFine
                                        : PairResult::Grade::kFinding;
  const std::string notes =
      outcome->findings.empty() ? "" : "; " + Counted(outcome->findings.size(), "note");
  return {name, grade,
          IsFine(*outcome) ? Counted(outcome->plan.value_or(Plan()).keys, "key") + notes
                           : Tally(*outcome),
          ToJson(*outcome)};
}

Result<Exit> CheckPairs(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const config::PairTable table, ReadPairsOf(invocation));
  std::vector<Result<Outcome>> outcomes(table.pairs.size(), Outcome());
  InParallel(
      invocation.loop, outcomes.size(),
      [&](net::Loop& lane, size_t i) {
        outcomes[i] = migrate::check::Check(lane, table.pairs[i].options);
      },
      kChecksAtOnce);
  if (invocation.loop.stopping()) return Error(Code::kStopped, "interrupted");
  PairResults results;
  std::string problems;
  std::string notes;
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const PairResult& result = results.emplace_back(ResultOf(table.pairs[i].name, outcomes[i]));
    if (!outcomes[i].ok() || outcomes[i]->findings.empty()) continue;
    (result.grade == PairResult::Grade::kFine ? notes : problems) +=
        fmt::format("== {} (line {})\n{}\n", Printable(result.name), table.pairs[i].line,
                    FindingsToText(outcomes[i]->findings));
  }
  const Plan plan = PlanOfAll(options, table, outcomes);
  const std::string disk = DiskWarning(options.dir, plan);
  const Exit exit = std::max(ExitOf(results), disk.empty() ? Exit::kFine : Exit::kFinding);
  const auto fine = std::ranges::count(results, PairResult::Grade::kFine, &PairResult::grade);
  Print(options.json
            ? fmt::format("{{\"ok\":{},\"complete\":{},\"plan\":{},\"warning\":{},\"pairs\":{}}}\n",
                          exit == Exit::kFine, exit != Exit::kFailed, PlanToJson(plan).dump(),
                          TextToJson(disk), PairResultsToJson(results))
            : fmt::format("{}{}{}\nPlan: {}.\n{}Nothing stands in the way of {} of the {}.\n",
                          problems, notes, PairResultsToTable(results), PlanToText(plan),
                          disk.empty() ? "" : "Warning: " + disk + ".\n", fine,
                          Counted(results.size(), "pair")));
  return exit;
}

Result<Exit> Check(const Invocation& invocation) {
  if (!invocation.options.pairs_file.empty()) return CheckPairs(invocation);
  KF_ASSIGN(const Outcome outcome, migrate::check::Check(invocation.loop, invocation.options));
  Print(invocation.options.json ? ToJson(outcome) + "\n" : ToText(outcome));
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
                   "keyferry check --pairs fleet.csv",
                   "keyferry check --config keyferry.yaml --json"},
      .settings = {"dir", "pairs", config::kPaceGroup, config::kReplayGroup,
                   config::kSelectionGroup, config::kDiskGroup, config::kLinkGroup,
                   config::kSourceGroup, config::kTargetGroup},
      .stops_on_signal = true,
      .run = Check,
  };
}

}  // namespace keyferry::cli

#include "cli/output/status_text.h"

#include <fmt/format.h>

#include <array>

#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "core/base/clock.h"
#include "core/base/text.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using migrate::Report;
using migrate::ShardReport;
using migrate::State;
using StatusRows = std::vector<std::vector<std::string>>;

// Below this, a difference between clocks is only the noise of measuring it.
constexpr Millis kNotableSkew{50};

std::string OrUnknown(const std::optional<uint64_t>& count) {
  return count ? FormatCount(*count) : "unknown";
}

std::string OrDash(const std::optional<Offset>& offset) {
  return offset ? std::to_string(offset->value()) : "-";
}

std::string DescribeVerify(const migrate::LastVerify& verify, WallTime now) {
  return fmt::format(
      "{}, {} ago{}", verify.equal ? "equal" : Counted(verify.differences, "difference"),
      FormatDuration(now - verify.finished), verify.complete ? "" : " (not every key)");
}

void AddSkew(StatusRows& rows, const Report& report, const char* side,
             std::optional<Millis> ShardReport::*field) {
  Millis worst{0};
  for (const ShardReport& shard : report.shards) {
    const Millis skew = (shard.*field).value_or(Millis(0));
    if (abs(skew) > abs(worst)) worst = skew;
  }
  if (abs(worst) < kNotableSkew) return;
  rows.push_back({"clock", fmt::format("the {}'s is {} {} ours, which is allowed for", side,
                                       FormatDuration(abs(worst)),
                                       worst.count() > 0 ? "ahead of" : "behind")});
}

void AddGateways(StatusRows& rows, const Report& report) {
  for (const gateway::GatewayFigures& each : report.gateways) {
    std::string text =
        fmt::format("{} is {}, with {}", each.name, each.state, Counted(each.clients, "client"));
    if (each.last_hold) text += "; its last hold took " + FormatDuration(*each.last_hold);
    if (each.closed > 0) text += fmt::format("; {} could not be moved", FormatCount(each.closed));
    rows.push_back({"gateway", text});
  }
  const auto& direct = report.direct_clients;
  if (!direct) return;
  rows.push_back({"direct", !direct->count          ? "unknown, because " + direct->unknown
                            : direct->first.empty() ? "no client goes round the gateways"
                                                    : fmt::format("{} without a gateway: {}",
                                                                  Counted(*direct->count, "client"),
                                                                  fmt::join(direct->first, ", "))});
}

StatusRows Overview(const Report& report, WallTime now) {
  const bool running = report.state != State::kDone && report.state != State::kFailed;
  Report without_error = report;
  without_error.error.clear();
  StatusRows rows = {{"state", report.state == State::kSnapshot
                                   ? ProgressLine().Next(SteadyNow(), without_error)
                                   : std::string(StateName(report.state))}};
  if (!report.error.empty()) rows.push_back({"error", report.error});
  rows.push_back({"source", report.source});
  if (!report.target.empty()) rows.push_back({"target", report.target});
  if (const auto& idle = report.idle_side) {
    constexpr std::array kFences = {"not fenced", "fenced", "not known to be fenced"};
    rows.push_back(
        {"direction",
         fmt::format("{}; {} is idle, and {}",
                     report.direction == migrate::Direction::kReverse ? "reverse" : "forward",
                     idle->address, kFences.at(static_cast<size_t>(idle->fence)))});
    if (running && idle->clients > 0)
      rows.push_back(
          {"clients", fmt::format("{} still on the idle side: {}", FormatCount(idle->clients),
                                  fmt::join(idle->first_clients, ", "))});
  }
  if (running) AddGateways(rows, report);
  if (running) rows.push_back({"lag", FormatLag(report.lag, report.lag_bytes)});
  if (running && !report.target.empty()) {
    rows.push_back(
        {"keys", fmt::format("{} on the source, {} on the target", OrUnknown(report.source_keys),
                             OrUnknown(report.target_keys))});
    if (!report.uncounted.empty())
      rows.push_back({"counts", "not compared, because " + report.uncounted});
  }
  if (const uint64_t doubts = Sum(report, &ShardReport::keys_in_doubt); doubts > 0) {
    rows.push_back({"in doubt", Counted(doubts, "key")});
  }
  if (const uint64_t skipped = Sum(report, &ShardReport::skipped); skipped > 0) {
    rows.push_back(
        {"skipped", FormatCount(skipped) + " (keys and commands that the target cannot hold)"});
  }
  if (report.target_evictions.value_or(0) > 0) {
    rows.push_back({"evicted", OrUnknown(report.target_evictions) + " on the target"});
  }
  if (const auto& cost = report.source_cost) {
    rows.push_back(
        {"cost", fmt::format("{}, {} read and {} on the source", Counted(cost->commands, "command"),
                             FormatBytes(cost->bytes_read), Counted(cost->forks, "fork"))});
  }
  if (report.last_verify) rows.push_back({"verified", DescribeVerify(*report.last_verify, now)});
  if (!report.slots_left_out.empty())
    rows.push_back({"slots", migrate::DescribeSlotsLeftOut(report)});
  if (running && !report.target.empty()) {
    const migrate::Readiness readiness = migrate::JudgeReadiness(report);
    rows.push_back({report.idle_side ? "switch" : "cutover",
                    readiness.safe()                   ? "safe"
                    : readiness.reason == report.error ? "not safe, because of the error above"
                                                       : "not safe: " + readiness.reason});
  }
  AddSkew(rows, report, "source", &ShardReport::source_clock_skew);
  AddSkew(rows, report, "target", &ShardReport::target_clock_skew);
  for (const std::string& warning : report.warnings) rows.push_back({"warning", warning});
  return rows;
}

std::string ShardTable(const Report& report) {
  StatusRows rows = {{"SHARD", "STATE", "VIA", "OFFSET", "APPLIED", "LAG", "SYNCS", "DISK", ""}};
  for (const ShardReport& shard : report.shards) {
    rows.push_back({shard.source, std::string(StateName(shard.state)),
                    shard.protocol.empty() ? "-" : shard.protocol, OrDash(shard.source_offset),
                    OrDash(report.target.empty() ? shard.durable_offset : shard.applied_offset),
                    shard.lag ? FormatDuration(*shard.lag) : "-", std::to_string(shard.full_syncs),
                    FormatBytes(shard.disk_bytes),
                    shard.awaits_turn          ? "waiting for its turn to take a snapshot"
                    : report.shards.size() > 1 ? shard.error
                                               : ""});
  }
  if (report.target.empty()) rows[0][4] = "DURABLE";
  return FormatTable(rows, "lllrrrrrl");
}

std::string SidecarTable(const Report& report) {
  StatusRows rows = {{"SIDECAR", "STATE", ""}};
  for (const migrate::SidecarRow& row : report.sidecars)
    rows.push_back(
        {row.name, row.state ? std::string(StateName(*row.state)) : "no answer", row.error});
  return report.sidecars.empty() ? "" : "\n" + FormatTable(rows, "lll");
}

std::string PairsToText(const Report& report, WallTime now) {
  StatusRows overview = {{"pairs", CountStates(report)}};
  if (report.state != State::kDone) {
    const migrate::Readiness readiness = migrate::JudgeReadiness(report);
    overview.push_back({"lag", FormatLag(report.lag, report.lag_bytes)});
    overview.push_back({"switch", readiness.safe() ? "safe" : "not safe: " + readiness.reason});
  }
  for (const std::string& warning : report.warnings) overview.push_back({"warning", warning});
  StatusRows rows = {{"PAIR", "STATE", "SERVING", "LAG", "KEYS", "VERIFIED", ""}};
  for (const Report& pair : report.pairs) {
    const bool runs = pair.state != State::kDone && pair.state != State::kFailed;
    rows.push_back(
        {pair.name, std::string(StateName(pair.state)), ServingSide(pair),
         runs && pair.lag ? FormatDuration(*pair.lag) : "-",
         pair.target_keys ? FormatCount(*pair.target_keys) : "-",
         pair.last_verify ? DescribeVerify(*pair.last_verify, now) : "-",
         !pair.error.empty() || pair.warnings.empty() ? pair.error : pair.warnings.front()});
  }
  return FormatTable(overview, "ll") + SidecarTable(report) + "\n" + FormatTable(rows, "lllrrll");
}

}  // namespace

std::string ServingSide(const Report& pair) {
  // A cutover ends a migration without turning it round.
  return pair.state == State::kDone && !pair.idle_side ? pair.target : pair.source;
}

std::string ReportToText(const Report& report, WallTime now) {
  if (report.of_pairs) return PairsToText(report, now);
  const std::string overview = FormatTable(Overview(report, now), "ll") + SidecarTable(report);
  return report.shards.empty() ? overview : overview + "\n" + ShardTable(report);
}

}  // namespace keyferry::cli

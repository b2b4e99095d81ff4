#include "cli/output/lag_output.h"

#include <fmt/format.h>

#include <algorithm>

#include "cli/output/format.h"
#include "cli/output/json_values.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

constexpr int kUnreachableRank = -1;
constexpr int kNoReplicasRank = lag::kVerdicts.size();

struct Row {
  int rank = 0;
  int64_t bytes = 0;
  std::vector<std::string> cells;
};

std::string LagText(const std::optional<lag::Delay>& lag) {
  if (!lag) return "?";
  const char* mark = lag->basis == lag::Basis::kAtLeast     ? ">"
                     : lag->basis == lag::Basis::kEstimated ? "~"
                                                            : "";
  return mark + FormatDuration(lag->time);
}

Row RowOf(const lag::MasterReport& master, const lag::ReplicaReport& replica) {
  const char* acks = !replica.acks ? "?" : *replica.acks ? "yes" : "no";
  return {static_cast<int>(replica.verdict),
          replica.lag_bytes.value_or(0),
          {std::string(lag::VerdictName(replica.verdict)), master.address, replica.address, acks,
           LagText(replica.lag), replica.lag_bytes ? FormatBytes(*replica.lag_bytes) : "?",
           replica.evidence}};
}

std::vector<Row> RowsOf(const lag::FleetReport& report) {
  std::vector<Row> rows;
  for (const lag::MasterReport& master : report.masters) {
    if (!master.error.empty()) {
      rows.push_back(
          {kUnreachableRank, 0, {"error", master.address, "-", "-", "-", "-", master.error}});
    } else if (master.missing_replicas > 0) {
      rows.push_back(
          {kUnreachableRank,
           0,
           {"too-few", master.address, "-", "-", "-", "-",
            fmt::format("it has {}, and should have {}", Counted(master.attached(), "replica"),
                        master.attached() + master.missing_replicas)}});
    } else if (master.replicas.empty()) {
      rows.push_back(
          {kNoReplicasRank, 0, {"-", master.address, "-", "-", "-", "-", "no replicas"}});
    }
    for (const lag::ReplicaReport& replica : master.replicas)
      rows.push_back(RowOf(master, replica));
  }
  std::ranges::stable_sort(rows, {},
                           [](const Row& row) { return std::pair(row.rank, -row.bytes); });
  return rows;
}

Json ToJson(const lag::ReplicaReport& replica) {
  Json json;
  json["address"] = replica.address;
  json["link"] = OrNull(replica.link);
  json["attached"] = replica.attached;
  json["acks"] = OrNull(replica.acks);
  json["verdict"] = lag::VerdictName(replica.verdict);
  json["lag_bytes"] = OrNull(replica.lag_bytes);
  json["lag_ms"] = replica.lag ? Json(replica.lag->time.count()) : Json();
  json["lag_basis"] = replica.lag ? Json(lag::BasisName(replica.lag->basis)) : Json();
  json["listed_offset"] = OrNull(replica.listed_offset);
  json["listed_lag_seconds"] = OrNull(replica.listed_lag_seconds);
  json["evidence"] = replica.evidence;
  json["advice"] = OrNull(replica.advice);
  return json;
}

Json ToJson(const lag::MasterReport& master) {
  Json json;
  json["address"] = master.address;
  json["error"] = OrNull(master.error);
  json["offset"] = OrNull(master.offset);
  json["missing_replicas"] = master.missing_replicas;
  Json& replicas = json["replicas"] = Json::array();
  for (const lag::ReplicaReport& replica : master.replicas) replicas.push_back(ToJson(replica));
  return json;
}

}  // namespace

std::string FleetSummary(const lag::FleetReport& report) {
  std::string summary = Counted(report.masters.size(), "master");
  if (const size_t dead = report.unreachable()) summary += fmt::format(" ({} unreachable)", dead);
  if (const size_t few = report.short_of_replicas())
    summary += fmt::format(" ({} with too few replicas)", few);
  size_t replicas = 0;
  std::vector<std::string> parts;
  for (const lag::Verdict verdict : lag::kVerdicts) {
    const size_t count = report.Count(verdict);
    replicas += count;
    if (count > 0) parts.push_back(fmt::format("{} {}", count, lag::VerdictName(verdict)));
  }
  return fmt::format("{}, {}{}{}", summary, Counted(replicas, "replica"), parts.empty() ? "" : ": ",
                     fmt::join(parts, ", "));
}

std::string FleetToTable(const lag::FleetReport& report) {
  std::vector<std::vector<std::string>> cells = {
      {"VERDICT", "MASTER", "REPLICA", "ACKS", "LAG", "BYTES", "EVIDENCE"}};
  for (Row& row : RowsOf(report)) cells.push_back(std::move(row.cells));
  std::string advice;
  for (const lag::MasterReport& master : report.masters) {
    for (const lag::ReplicaReport& replica : master.replicas) {
      if (replica.advice.empty()) continue;
      advice += fmt::format("{} of {}: {}\n", replica.address, master.address, replica.advice);
    }
  }
  return fmt::format("{}\n{}{}{} ({})\n", FormatTable(std::move(cells), "llllrrl"), advice,
                     advice.empty() ? "" : "\n", FleetSummary(report), FormatDuration(report.took));
}

std::string FleetToJson(const lag::FleetReport& report) {
  Json json;
  json["healthy"] = report.healthy();
  json["summary"] = FleetSummary(report);
  json["finished_unix_ms"] = ToUnixMs(report.finished);
  json["took_ms"] = report.took.count();
  Json& masters = json["masters"] = Json::array();
  for (const lag::MasterReport& master : report.masters) masters.push_back(ToJson(master));
  return json.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace keyferry::cli

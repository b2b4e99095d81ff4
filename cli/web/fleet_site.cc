#include "cli/web/fleet_site.h"

#include <map>

#include "cli/output/lag_output.h"

namespace keyferry::web {
namespace {

std::optional<Millis> LagOf(const lag::ReplicaReport& replica) {
  return replica.lag ? std::optional(replica.lag->time) : std::nullopt;
}

void AddReplica(Exposition& out, const lag::ReplicaReport& replica, const Labels& labels) {
  for (const lag::Verdict verdict : lag::kVerdicts) {
    out.Add("replica_verdict", "1 for the replica's verdict, and 0 for the others.",
            replica.verdict == verdict, With(labels, "verdict", lag::VerdictName(verdict)));
  }
  out.Add("replica_acks", "Whether the replica acknowledges; 0 for a silent SYNC client.",
          replica.acks, labels);
  out.Add("replica_lag_bytes", "How much of the master's stream the replica lacks.",
          replica.lag_bytes, labels);
  out.Add("replica_lag_seconds", "The age of the oldest write that the replica lacks.",
          LagOf(replica), labels);
}

void AddMaster(Exposition& out, const lag::MasterReport& master) {
  const Labels labels = {{"master", master.address}};
  out.Add("master_up", "Whether the master could be inspected.", master.error.empty(), labels);
  if (!master.error.empty()) return;
  out.Add("master_offset_bytes", "The master's replication offset.", master.offset, labels);
  out.Add("master_replicas", "How many replicas the master has.", master.attached(), labels);
  out.Add("master_missing_replicas", "How many it lacks of --min-replicas.",
          master.missing_replicas, labels);
  // Replicas that announce no port share an address, and Prometheus refuses a repeated series.
  std::map<std::string_view, int> seen;
  for (const lag::ReplicaReport& replica : master.replicas) {
    const int nth = ++seen[replica.address];
    const std::string name =
        nth == 1 ? replica.address : fmt::format("{}#{}", replica.address, nth);
    AddReplica(out, replica, With(labels, "replica", name));
  }
}

}  // namespace

void FleetSite::Publish(lag::FleetReport report) {
  std::optional<Millis> worst;
  size_t troubled = 0;
  for (const lag::MasterReport& master : report.masters) {
    for (const lag::ReplicaReport& replica : master.replicas) {
      worst = std::max(worst, LagOf(replica));
      troubled += replica.verdict == lag::Verdict::kOk ? 0 : 1;
    }
  }
  history_.Add(report.finished, {worst, troubled, report.unreachable()});
  const std::lock_guard lock(mutex_);
  latest_ = std::make_shared<const lag::FleetReport>(std::move(report));
}

std::shared_ptr<const lag::FleetReport> FleetSite::latest() const {
  const std::lock_guard lock(mutex_);
  return latest_;
}

Status FleetSite::Readiness() {
  return latest() ? Status() : Status(Code::kRetry, "the first survey has not ended");
}

Result<std::string> FleetSite::StatusJson() {
  KF_TRY(Readiness());
  return cli::FleetToJson(*latest());
}

std::string FleetSite::Metrics() {
  const std::shared_ptr<const lag::FleetReport> report = latest();
  Exposition out;
  if (report == nullptr) return out.Text();
  out.Add("survey_timestamp_seconds", "When the last survey ended.", report->finished);
  out.Add("survey_duration_seconds", "How long the last survey took.", report->took);
  for (const lag::MasterReport& master : report->masters) AddMaster(out, master);
  return out.Text();
}

std::string FleetSite::PageJson() {
  const Result<std::string> status = StatusJson();
  return fmt::format(R"({{"view":"fleet","status":{},"history":{}}})",
                     status.ok() ? *status : "null", history_.Json());
}

}  // namespace keyferry::web

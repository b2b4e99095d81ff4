#include "cli/web/sidecar_metrics.h"

#include <algorithm>
#include <set>

#include "cli/web/exposition.h"
#include "migrate/report/readiness.h"

namespace keyferry::web {
namespace {

using migrate::ShardReport;
using migrate::State;

std::optional<int64_t> Between(std::optional<Offset> ahead, std::optional<Offset> behind) {
  if (!ahead || !behind) return std::nullopt;
  return std::max<int64_t>(0, *ahead - *behind);
}

void AddState(Exposition& out, std::string_view name, State current, const Labels& labels) {
  for (int i = 0; i <= static_cast<int>(State::kDone); ++i) {
    const auto state = static_cast<State>(i);
    out.Add(name, "1 for the current state, and 0 for the others.", state == current,
            With(labels, "state", migrate::StateName(state)));
  }
}

void AddLag(Exposition& out, const ShardReport& shard, const Labels& labels) {
  for (const auto& [stage, offset] :
       {std::pair("source", shard.source_offset), std::pair("received", shard.received_offset),
        std::pair("durable", shard.durable_offset), std::pair("applied", shard.applied_offset)}) {
    out.Add("shard_offset_bytes", "How far each stage is in the source's stream.", offset,
            With(labels, "stage", stage));
  }
  out.Add("shard_lag_bytes", "Written on the source, and not yet confirmed.", shard.lag_bytes,
          labels);
  out.Add("shard_lag_seconds", "The age of the oldest unconfirmed write.", shard.lag, labels);
  const auto stage = [&](const char* name, Figure bytes, Figure time) {
    const Labels staged = With(labels, "stage", name);
    constexpr std::string_view kHelp = "The lag before the AOF (link) and after it (replay).";
    out.Add("shard_stage_lag_bytes", kHelp, bytes, staged);
    out.Add("shard_stage_lag_seconds", kHelp, time, staged);
  };
  std::optional<Millis> replay_lag;
  if (shard.lag && shard.link_lag) replay_lag = std::max(Millis(0), *shard.lag - *shard.link_lag);
  stage("link", Between(shard.source_offset, shard.received_offset), shard.link_lag);
  stage("replay", Between(shard.received_offset, shard.applied_offset), replay_lag);
  out.Add("shard_catch_up_seconds", "When the lag will be gone at the present pace.",
          shard.catch_up, labels);
}

void AddWork(Exposition& out, const ShardReport& shard, const Labels& labels) {
  const auto add = [&](std::string_view name, std::string_view help, Figure figure) {
    out.Add("shard_" + std::string(name), help, figure, labels);
  };
  add("full_syncs_total", "Snapshots taken over the life of the data folder.", shard.full_syncs);
  add("disk_bytes", "The size of the shard's folder.", shard.disk_bytes);
  add("snapshot_size_bytes", "The size of the snapshot.", shard.snapshot_total_bytes);
  add("snapshot_received_bytes", "How much of it is on our disk.", shard.snapshot_received_bytes);
  add("snapshot_loaded_bytes", "How much of it is on the target.", shard.snapshot_loaded_bytes);
  add("snapshot_loaded_keys", "Its keys that are on the target.", shard.snapshot_loaded_keys);
  add("commands_applied_total", "Commands that the target confirmed.", shard.commands_applied);
  add("commands_filtered_total", "Commands left out on purpose.", shard.commands_filtered);
  add("commands_refused_total", "Commands that the target refused.", shard.commands_refused);
  add("keys_repaired_total", "Keys copied again from the source.", shard.keys_repaired);
  add("source_reset", "Whether the source has been reset, and awaits `keyferry resync`.",
      shard.source_reset.has_value());
  add("keys_in_doubt", "Keys that await repair.", shard.keys_in_doubt);
  for (const auto& [side, skew] : {std::pair("source", shard.source_clock_skew),
                                   std::pair("target", shard.target_clock_skew)}) {
    out.Add("shard_clock_skew_seconds", "That side's clock less ours.", skew,
            With(labels, "side", side));
  }
}

void AddWhole(Exposition& out, const migrate::Report& report) {
  out.Add("info", "What is copied, and where to.", 1,
          {{"source", report.source}, {"target", report.target}});
  AddState(out, "state", report.state, {});
  out.Add("obstructed", "Whether /status names an obstacle.", !report.error.empty());
  out.Add("warnings", "How many warnings /status lists.", report.warnings.size());
  out.Add("lag_bytes", "Written on the source, and not yet confirmed.", report.lag_bytes);
  out.Add("lag_seconds", "The age of the oldest unconfirmed write.", report.lag);
  out.Add("lag_known", "0 while the lag cannot be measured, and is left out.",
          report.lag.has_value());
  constexpr std::string_view kKeysHelp = "How many keys that side holds.";
  out.Add("keys", kKeysHelp, report.source_keys, {{"side", "source"}});
  out.Add("keys", kKeysHelp, report.target_keys, {{"side", "target"}});
  out.Add("target_evictions_total", "Keys that the target has evicted during the migration.",
          report.target_evictions);
  out.Add("reversed", "1 while the first copy's target is serving.",
          report.direction == migrate::Direction::kReverse);
  if (const auto& idle = report.idle_side) {
    out.Add("fence_up", "Whether the idle side is known to be fenced.",
            idle->fence == migrate::FenceState::kUp);
    out.Add("idle_side_clients", "Clients that are still connected to the idle side.",
            idle->clients);
  }
  if (const auto& cost = report.source_cost) {
    out.Add("source_commands_total", "Commands sent to the source.", cost->commands);
    out.Add("source_read_bytes_total", "Read from the source, with its snapshots and its stream.",
            cost->bytes_read);
    out.Add("source_forks_total", "Snapshots that the source has begun for this process.",
            cost->forks);
  }
  if (!report.target.empty()) {
    out.Add("safe_to_cut_over", "Whether /status says that it is.",
            migrate::JudgeReadiness(report).safe());
    out.Add("known_difference", "Whether the target is known to differ.",
            !report.known_difference.empty());
    out.Add("counts_compared", "0 while the two sides' key counts are not compared.",
            report.uncounted.empty());
  }
  if (!report.last_verify) return;
  const migrate::LastVerify& verify = *report.last_verify;
  out.Add("verify_timestamp_seconds", "When the last verify ended.", verify.finished);
  out.Add("verify_equal", "Whether the last verify found both sides equal.", verify.equal);
  out.Add("verify_differences", "The differences that it found.", verify.differences);
}

void AddGatewayMetrics(Exposition& out, const migrate::Report& report) {
  std::set<std::string> names;
  for (const gateway::GatewayFigures& each : report.gateways) {
    // For a moment after a restart, two have the same name.
    if (!names.insert(each.name).second) continue;
    const Labels labels = {{"gateway", each.name}};
    out.Add("gateway_up", "Whether the gateway answers, and takes clients.",
            each.state == "serving" || each.state == "holding", labels);
    out.Add("gateway_clients", "Clients that are connected to it.", each.clients, labels);
    out.Add("gateway_closed_total", "Clients that it could not move.", each.closed, labels);
    out.Add("gateway_refused_total", "Clients that it did not take.", each.refused, labels);
    out.Add("gateway_last_hold_seconds", "How long it last held its clients.", each.last_hold,
            labels);
  }
  if (const auto& direct = report.direct_clients)
    out.Add("direct_clients", "Clients of the serving side that use no gateway.", direct->count);
}

void AddMigration(Exposition& out, const migrate::Report& report) {
  AddWhole(out, report);
  AddGatewayMetrics(out, report);
  for (size_t i = 0; i < report.shards.size(); ++i) {
    const ShardReport& shard = report.shards[i];
    // The source's address changes with a failover, which must not start new series.
    const Labels labels = {{"shard", std::to_string(i)}};
    out.Add("shard_info", "The server that the shard follows, and how.", 1,
            With(With(labels, "source", shard.source), "protocol", shard.protocol));
    AddState(out, "shard_state", shard.state, labels);
    AddLag(out, shard, labels);
    AddWork(out, shard, labels);
  }
}

}  // namespace

std::string MetricsOf(const migrate::Report& report) {
  Exposition out;
  if (!report.of_pairs) AddMigration(out, report);
  for (int i = 0; report.of_pairs && i <= static_cast<int>(State::kDone); ++i) {
    const auto state = static_cast<State>(i);
    out.Add("pairs", "How many pairs are in that state.",
            std::ranges::count(report.pairs, state, &migrate::Report::state),
            {{"state", std::string(migrate::StateName(state))}});
  }
  for (const migrate::Report& pair : report.pairs) {
    out.SetCommonLabels({{"pair", pair.name}});
    AddMigration(out, pair);
  }
  return out.Text();
}

}  // namespace keyferry::web

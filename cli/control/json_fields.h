// The JSON name of every field, for writing and reading alike. A new field is a new line.
#pragma once

#include <array>
#include <string_view>

#include "cli/control/messages.h"

namespace keyferry::cli {

// Text of which every byte matters.
struct HexOf {
  std::string& bytes;
};

// An enum's names, in its order.
constexpr auto Names(Code) {
  return std::array{"ok",      "usage",    "retry", "timeout", "stopped",    "truncated",
                    "damaged", "no-space", "gone",  "failed",  "unsupported"};
}
constexpr auto Names(control::Command) {
  return std::array{"status", "wait",   "verify", "cutover", "joint-cutover", "rewrite", "limit",
                    "resync", "switch", "finish", "settle",  "record",        "gateway"};
}
constexpr auto Names(migrate::JointOrder::Verdict) {
  return std::array{"ask", "commit", "abort", "dismiss"};
}
constexpr auto Names(RecordEvent::Kind) {
  return std::array{"start",  "servers", "state",   "skipped", "verify",
                    "switch", "cutover", "command", "end"};
}
constexpr auto Names(gateway::SwitchStep) {
  return std::array{"serve", "prepare", "turn", "wait", "hold", "park"};
}
constexpr auto Names(config::FenceMode) { return std::array{"auto", "none"}; }
constexpr auto Names(migrate::Direction) { return std::array{"forward", "reverse"}; }
constexpr auto Names(migrate::FenceState) { return std::array{"none", "up", "down"}; }
constexpr auto Names(migrate::check::Severity) { return std::array{"note", "warning", "problem"}; }
constexpr auto Names(config::VerifyMode) { return std::array{"full", "sample", "counts"}; }
constexpr auto Names(migrate::Difference::Kind) {
  return std::array{"missing", "extra", "value", "ttl", "unsettled"};
}
inline auto Names(migrate::State) {
  std::array<std::string_view, static_cast<size_t>(migrate::State::kDone) + 1> names;
  for (size_t i = 0; i < names.size(); ++i) names[i] = StateName(static_cast<migrate::State>(i));
  return names;
}

void Fields(migrate::ResetReport& reset, auto&& field) {
  field("held_keys", reset.held_keys);
  field("source_keys", reset.source_keys);
}

void Fields(migrate::ShardReport& shard, auto&& field) {
  field("state", shard.state);
  field("error", shard.error);
  field("source", shard.source);
  field("source_server", shard.source_server);
  field("protocol", shard.protocol);
  field("awaits_turn", shard.awaits_turn);
  field("source_reset", shard.source_reset);
  field("source_offset", shard.source_offset);
  field("received_offset", shard.received_offset);
  field("durable_offset", shard.durable_offset);
  field("applied_offset", shard.applied_offset);
  field("lag_bytes", shard.lag_bytes);
  field("lag_ms", shard.lag);
  field("link_lag_ms", shard.link_lag);
  field("catch_up_ms", shard.catch_up);
  field("full_syncs", shard.full_syncs);
  field("disk_bytes", shard.disk_bytes);
  field("snapshot_received_bytes", shard.snapshot_received_bytes);
  field("snapshot_loaded_bytes", shard.snapshot_loaded_bytes);
  field("snapshot_total_bytes", shard.snapshot_total_bytes);
  field("snapshot_loaded_keys", shard.snapshot_loaded_keys);
  field("commands_applied", shard.commands_applied);
  field("commands_filtered", shard.commands_filtered);
  field("commands_refused", shard.commands_refused);
  field("skipped", shard.skipped);
  field("first_skipped", shard.first_skipped);
  field("keys_repaired", shard.keys_repaired);
  field("keys_in_doubt", shard.keys_in_doubt);
  field("source_clock_skew_ms", shard.source_clock_skew);
  field("target_clock_skew_ms", shard.target_clock_skew);
}

void Fields(migrate::LastVerify& verify, auto&& field) {
  field("finished_unix_ms", verify.finished);
  field("equal", verify.equal);
  field("complete", verify.complete);
  field("differences", verify.differences);
}

void Fields(migrate::SourceCost& cost, auto&& field) {
  field("commands", cost.commands);
  field("bytes_read", cost.bytes_read);
  field("forks", cost.forks);
}

void Fields(migrate::IdleSideReport& side, auto&& field) {
  field("address", side.address);
  field("fence", side.fence);
  field("clients", side.clients);
  field("first_clients", side.first_clients);
  field("stray_keys", side.stray_keys);
  field("clients_unmoved", side.clients_unmoved);
}

void Fields(gateway::GatewayFigures& figures, auto&& field) {
  field("name", figures.name);
  field("listen", figures.listen);
  field("state", figures.state);
  field("serving", figures.serving);
  field("clients", figures.clients);
  field("clients_closed", figures.closed);
  field("clients_refused", figures.refused);
  field("last_hold_ms", figures.last_hold);
}

void Fields(migrate::DirectClients& clients, auto&& field) {
  field("count", clients.count);
  field("first", clients.first);
  field("unknown", clients.unknown);
}

void Fields(gateway::SideNode& node, auto&& field) {
  field("address", node.address);
  field("ip", node.ip);
  field("slots", node.slots);
  field("master", node.master);
}

void Fields(gateway::SideLayout& side, auto&& field) {
  field("address", side.address);
  field("tls", side.tls);
  field("tls_server_name", side.tls_server_name);
  field("whole_seconds", side.whole_seconds);
  field("nodes", side.nodes);
}

void Fields(gateway::GatewayOrder& order, auto&& field) {
  field("migration", order.migration);
  field("switches", order.switches);
  field("attempt", order.attempt);
  field("step", order.step);
  field("patience_ms", order.patience);
  field("force", order.force);
  field("fenced", order.fenced);
  field("wants_addresses", order.wants_addresses);
  field("serving", order.serving);
  field("idle", order.idle);
}

void Fields(gateway::GatewayAnswer& answer, auto&& field) {
  field("instance", answer.instance);
  field("sequence", answer.sequence);
  field("figures", answer.figures);
  field("leaving", answer.leaving);
  field("attempt", answer.attempt);
  field("step", answer.step);
  field("switches", answer.switches);
  field("done", answer.done);
  field("problem", answer.problem);
  field("has_subscribers", answer.has_subscribers);
  field("objects", answer.objects);
  field("addresses", answer.addresses);
}

void Fields(migrate::JointReport& joint, auto&& field) {
  field("id", joint.id);
  field("decider", joint.decider);
  field("made", joint.made);
  field("pause_ends_unix_ms", joint.pause_ends);
  field("dismissed", joint.dismissed);
}

void Fields(migrate::SidecarRow& row, auto&& field) {
  field("name", row.name);
  field("state", row.state);
  field("error", row.error);
}

void Fields(migrate::Report& report, auto&& field) {
  field("state", report.state);
  field("error", report.error);
  field("warnings", report.warnings);
  field("direction", report.direction);
  field("source", report.source);
  field("target", report.target);
  field("target_server", report.target_server);
  field("lag_bytes", report.lag_bytes);
  field("lag_ms", report.lag);
  field("source_keys", report.source_keys);
  field("target_keys", report.target_keys);
  field("target_evictions", report.target_evictions);
  field("max_bytes_per_second", report.max_bytes_per_second);
  field("max_commands_per_second", report.max_commands_per_second);
  field("source_cost", report.source_cost);
  field("idle_side", report.idle_side);
  field("gateways", report.gateways);
  field("direct_clients", report.direct_clients);
  field("last_verify", report.last_verify);
  field("uncounted", report.uncounted);
  field("known_difference", report.known_difference);
  field("slots_left_out", report.slots_left_out);
  field("source_ids", report.source_ids);
  field("id", report.id);
  field("switches", report.switches);
  field("joint_cutover", report.joint_cutover);
  field("sidecars", report.sidecars);
  field("shards", report.shards);
  field("name", report.name);
  field("of_pairs", report.of_pairs);
  field("pairs", report.pairs);
}

void Fields(migrate::Difference& difference, auto&& field) {
  field("db", difference.db);
  field("key_hex", HexOf{difference.key});
  field("kind", difference.kind);
  field("detail", difference.detail);
  field("repaired", difference.repaired);
  field("pair", difference.pair);
}

void Fields(migrate::DbCounts& counts, auto&& field) {
  field("source_keys", counts.source);
  field("target_keys", counts.target);
}

void Fields(migrate::Findings& findings, auto&& field) {
  field("equal", findings.equal);
  field("exact", findings.exact);
  field("compared", findings.compared);
  field("missing", findings.missing);
  field("extra", findings.extra);
  field("value", findings.value);
  field("ttl", findings.ttl);
  field("unsettled", findings.unsettled);
  field("repaired", findings.repaired);
  field("others", findings.others);
  field("worst_ttl_drift_ms", findings.worst_ttl_drift);
  field("not_compared", findings.not_compared);
  field("remarks", findings.remarks);
  field("databases", findings.databases);
}

void Fields(migrate::ReleaseCounts& counts, auto&& field) {
  field("released", counts.released);
  field("expired", counts.expired);
}

void Fields(migrate::check::Finding& finding, auto&& field) {
  field("severity", finding.severity);
  field("topic", finding.topic);
  field("message", finding.message);
  field("cure", finding.cure);
}

void Fields(migrate::FinalOffset& each, auto&& field) {
  field("source", each.source);
  field("offset", each.offset);
}

void Fields(migrate::CutoverOutcome& outcome, auto&& field) {
  field("paused", outcome.paused);
  field("took_ms", outcome.took);
  field("pause_left_ms", outcome.pause_left);
  field("keys", outcome.keys);
  field("deadlines", outcome.deadlines);
  field("warnings", outcome.warnings);
  field("offsets", outcome.offsets);
  field("findings", outcome.findings);
  field("fenced", outcome.fenced);
  field("clients_closed", outcome.clients_closed);
  field("gateways", outcome.gateways);
}

void Fields(RecordEvent& event, auto&& field) {
  field("unix_ms", event.time);
  field("kind", event.kind);
  field("text", event.text);
  field("source", event.source);
  field("target", event.target);
  field("forced", event.forced);
  field("details", event.details);
  field("findings", event.findings);
  field("outcome", event.outcome);
  field("pair", event.pair);
}

void Fields(MigrationRecord& record, auto&& field) {
  field("sha256", record.sha256);
  field("damaged_lines", record.damaged_lines);
  field("events", record.events);
}

void Fields(migrate::JointOrder& order, auto&& field) {
  field("id", order.id);
  field("decider", order.decider);
  field("verdict", order.verdict);
}

// The report file and the hook stay with the client.
void Fields(config::VerifyOptions& options, auto&& field) {
  field("mode", options.mode);
  field("sample", options.sample_keys);
  field("repair", options.repair);
  field("ttl_tolerance_ms", options.ttl_tolerance);
  field("rechecks", options.rechecks);
  field("rate", options.keys_per_second);
}

void Fields(config::CutoverOptions& options, auto&& field) {
  field("timeout_ms", options.timeout);
  field("pause_ms", options.pause);
  field("force", options.force);
}

void Fields(config::SwitchOptions& options, auto&& field) {
  field("back", options.back);
  field("dry_run", options.dry_run);
  field("one_way", options.one_way);
  field("fence", options.fence);
}

void Fields(config::RateOptions& rate, auto&& field) {
  field("bytes_per_second", rate.bytes_per_second);
  field("commands_per_second", rate.commands_per_second);
}

void Fields(control::Request& request, auto&& field) {
  field("command", request.command);
  field("timeout_ms", request.timeout);
  field("verify", request.verify);
  field("cutover", request.cutover);
  field("switch", request.switching);
  field("rate", request.rate);
  field("joint", request.joint);
  field("gateway", request.gateway);
  field("pair", request.pair);
  field("only", request.only);
}

void Fields(control::VerifyProgress& progress, auto&& field) {
  field("done", progress.done);
  field("total", progress.total);
}

void Fields(control::ControlReply& reply, auto&& field) {
  field("difference", reply.difference);
  field("progress", reply.progress);
  field("step", reply.step);
  field("ready", reply.ready);
  field("last", reply.last);
  field("code", reply.code);
  field("error", reply.error);
  field("report", reply.report);
  field("findings", reply.findings);
  field("outcome", reply.outcome);
  field("record", reply.record);
  field("order", reply.order);
  field("differences", reply.differences);
}

}  // namespace keyferry::cli

#include "cli/record/recorder.h"

#include <fmt/format.h>

#include <algorithm>

#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "cli/output/verify_output.h"
#include "cli/record/record_file.h"
#include "core/base/log.h"

namespace keyferry::cli {
namespace {

using control::Command;
using migrate::Report;
using migrate::State;
using Kind = RecordEvent::Kind;

// A lag that comes and goes is no event.
constexpr Millis kSetbackLasts = std::chrono::seconds(5);
constexpr size_t kMostStatesInARun = 500;
constexpr Millis kBetweenSkipEvents = std::chrono::minutes(10);
constexpr size_t kMostUnwritten = 1000;

std::string DescribeVerify(const config::VerifyOptions& options,
                           const control::ControlReply& reply) {
  const std::string what = fmt::format(
      "verify{}{}{}",
      options.mode == config::VerifyMode::kSample ? fmt::format(" --sample {}", options.sample_keys)
      : options.mode == config::VerifyMode::kCounts ? " --counts-only"
                                                    : "",
      options.repair ? " --repair" : "",
      options.ttl_tolerance > Millis(0)
          ? fmt::format(" --ttl-tolerance {}", options.ttl_tolerance.count())
          : "");
  return what + ": " +
         (reply.findings ? Conclusion(*reply.findings, options.mode)
                         : "broken off: " + reply.error);
}

RecordEvent HandoverEvent(const control::Request& request, const control::ControlReply& reply) {
  const bool switches = request.command == Command::kSwitch;
  const config::SwitchOptions& how = request.switching;
  const std::string what = fmt::format("{}{}{}{}{}",
                                       switches                               ? "switch"
                                       : request.command == Command::kCutover ? "cutover"
                                                                              : "joint cutover",
                                       how.back ? " --back" : "", how.one_way ? " --one-way" : "",
                                       how.fence == config::FenceMode::kNone ? " --fence none" : "",
                                       request.cutover.force ? " --force" : "");
  if (!reply.outcome) return {.kind = Kind::kCommand, .text = what + " failed: " + reply.error};
  if (switches && reply.outcome->offsets.empty())
    return {.kind = Kind::kCommand, .text = what + " was given again, to move the clients"};
  return {.kind = switches ? Kind::kSwitch : Kind::kCutover,
          .text = what,
          .forced = request.cutover.force || how.fence == config::FenceMode::kNone,
          .outcome = reply.outcome};
}

std::optional<RecordEvent> EventOf(const control::Request& request,
                                   const control::ControlReply& reply) {
  const auto command = [&](const std::string& what, bool forced = false) {
    return RecordEvent{.kind = Kind::kCommand,
                       .text = reply.code == Code::kOk ? what : what + " failed: " + reply.error,
                       .forced = forced && reply.code == Code::kOk};
  };
  const auto rate = [](std::string_view flag, std::optional<uint64_t> limit) {
    return limit ? fmt::format(" --max-{}-per-second {}", flag, *limit) : "";
  };
  switch (request.command) {
    case Command::kVerify:
      return RecordEvent{.kind = Kind::kVerify,
                         .text = DescribeVerify(request.verify, reply),
                         .findings = reply.findings};
    case Command::kCutover:
    case Command::kJointCutover:
    case Command::kSwitch:
      return request.switching.dry_run ? std::nullopt
                                       : std::optional(HandoverEvent(request, reply));
    case Command::kFinish:
      return command("finish");
    case Command::kResync:
      return command("resync, which accepts a source that was reset", /*forced=*/true);
    case Command::kLimit:
      if (!request.rate.bytes_per_second && !request.rate.commands_per_second) break;
      return command("limit" + rate("bytes", request.rate.bytes_per_second) +
                     rate("commands", request.rate.commands_per_second));
    case Command::kSettle:
      if (request.joint.verdict == migrate::JointOrder::Verdict::kCommit)
        return command("a joint cutover that was cut short is completed");
      if (request.joint.verdict == migrate::JointOrder::Verdict::kAbort)
        return command("a joint cutover that was cut short is undone");
      break;
    default:
      break;
  }
  return std::nullopt;
}

}  // namespace

Recorder::Recorder(const config::Options& options, std::string_view version, std::string pair,
                   const Report& first)
    : dir_(options.dir), switches_(first.switches) {
  const Result<MigrationRecord> earlier = ReadRecord(dir_);
  RecordEvent start{.kind = Kind::kStart,
                    .text = fmt::format("keyferry {} started", version),
                    .forced = options.force,
                    .pair = std::move(pair)};
  if (options.force) start.text += " with --force";
  for (const auto& [name, values] : options.stated)
    start.details.push_back(fmt::format("{}: {}", name, fmt::join(values, " ")));
  Add(std::move(start), first);
  const size_t noted =
      earlier.ok() ? std::ranges::count(earlier->events, Kind::kSwitch, &RecordEvent::kind) : 0;
  if (noted + 1 != first.switches) return;
  Add({.kind = Kind::kSwitch,
       .text = "switch, made before this start by a run that did not live to record its figures"},
      {.source = first.target, .target = first.source});
}

void Recorder::Observe(const Report& report) {
  const std::lock_guard lock(mutex_);
  Flush();
  // Each leg counts afresh.
  if (std::exchange(switches_, report.switches) != report.switches) {
    skipped_ = 0;
    noted_state_ = State::kSnapshot;
  }
  ObserveServers(report);
  ObserveState(report);
  if (skipped_ == 0 || Since(skips_noted_) > kBetweenSkipEvents) ObserveSkips(report);
}

void Recorder::ObserveServers(const Report& report) {
  std::set<std::string> sources;
  for (const migrate::ShardReport& shard : report.shards) sources.insert(shard.source_server);
  if (sources.empty() || sources.contains("") ||
      (report.target_server.empty() && report.state < State::kCatchingUp))
    return;
  std::vector<std::string> servers = {fmt::format("{}", fmt::join(sources, " and ")),
                                      report.target_server};
  if (std::ranges::is_permutation(servers, servers_) ||
      (servers.back().empty() && !servers_.empty()))
    return;
  servers_ = servers;
  Add({.kind = Kind::kServers,
       .text = "the source is " + servers[0] +
               (servers[1].empty() ? "" : ", and the target is " + servers[1]),
       .details = servers},
      report);
}

void Recorder::ObserveState(const Report& report) {
  if (std::exchange(seen_state_, report.state) != report.state) seen_since_ = SteadyNow();
  const bool setback = report.state == State::kCatchingUp || report.state == State::kConnecting;
  if (report.state == noted_state_ || report.state == State::kDone ||
      report.state == State::kFailed || (setback && Since(seen_since_) < kSetbackLasts) ||
      states_noted_ > kMostStatesInARun)
    return;
  noted_state_ = report.state;
  const std::string text =
      std::string(StateName(report.state)) + (report.error.empty() ? "" : ": " + report.error);
  Add({.time = WallNow() - Since(seen_since_),
       .kind = Kind::kState,
       .text = ++states_noted_ > kMostStatesInARun
                   ? "further changes of state in this run are left out"
                   : text},
      report);
}

void Recorder::ObserveSkips(const Report& report) {
  const uint64_t skipped = Sum(report, &migrate::ShardReport::skipped);
  if (skipped <= skipped_) return;
  RecordEvent event{
      .kind = Kind::kSkipped,
      .text = fmt::format("keys and commands that the target cannot hold were skipped: {}",
                          FormatCount(skipped - skipped_))};
  for (const migrate::ShardReport& shard : report.shards) {
    std::ranges::copy_if(shard.first_skipped, std::back_inserter(event.details),
                         [&](const std::string& what) { return skips_named_.insert(what).second; });
  }
  skipped_ = skipped;
  skips_noted_ = SteadyNow();
  Add(std::move(event), report);
}

void Recorder::NoteAnswer(const control::Request& request, const control::ControlReply& reply,
                          const Report& before) {
  std::optional<RecordEvent> event = EventOf(request, reply);
  if (!event) return;
  const std::lock_guard lock(mutex_);
  if (before.switches == switches_) ObserveSkips(before);
  Add(std::move(*event), before);
}

void Recorder::NoteEnd(const Report& last) {
  const std::lock_guard lock(mutex_);
  ObserveSkips(last);
  Add({.kind = Kind::kEnd,
       .text = last.state == State::kDone     ? "done"
               : last.state == State::kFailed ? "failed: " + last.error
                                              : "stopped"},
      last);
}

void Recorder::Add(RecordEvent event, const Report& report) {
  if (event.time == WallTime()) event.time = WallNow();
  event.source = report.source;
  event.target = report.target;
  if (unwritten_.size() < kMostUnwritten) unwritten_.push_back(std::move(event));
  Flush();
}

void Recorder::Flush() {
  for (; !unwritten_.empty(); unwritten_.pop_front()) {
    const Status written = AppendToRecord(dir_, unwritten_.front());
    if (written.ok()) continue;
    if (!std::exchange(warned_, true))
      log::Warn("the record for `keyferry report` is behind: {}", written.message());
    return;
  }
}

}  // namespace keyferry::cli

#include "cli/output/progress.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using migrate::Report;
using migrate::ShardReport;
using migrate::State;

constexpr Millis kPaceWindow = std::chrono::seconds(5);
constexpr Millis kShortestWindow{100};

std::optional<uint64_t> SnapshotSize(const Report& report) {
  if (report.shards.empty()) return std::nullopt;
  uint64_t size = 0;
  for (const ShardReport& shard : report.shards) {
    if (!shard.snapshot_total_bytes) return std::nullopt;
    size += *shard.snapshot_total_bytes;
  }
  return size;
}

// Known only if every shard that is behind is gaining.
std::optional<Millis> CatchUp(const Report& report) {
  std::optional<Millis> longest;
  for (const ShardReport& shard : report.shards) {
    if (shard.state != State::kCatchingUp) continue;
    if (!shard.catch_up) return std::nullopt;
    longest = std::max(longest, shard.catch_up);
  }
  return longest;
}

}  // namespace

void Pace::Note(SteadyTime now, uint64_t count) {
  if (!samples_.empty() && count < samples_.back().count) samples_.clear();
  samples_.push_back({now, count});
  while (samples_.size() > 2 && now - samples_.front().time > kPaceWindow) samples_.pop_front();
}

std::optional<uint64_t> Pace::per_second() const {
  if (samples_.empty()) return std::nullopt;
  const std::chrono::duration<double> window = samples_.back().time - samples_.front().time;
  if (window < kShortestWindow) return std::nullopt;
  const auto gained = static_cast<double>(samples_.back().count - samples_.front().count);
  return static_cast<uint64_t>(gained / window.count());
}

std::string Pace::TimeLeft(uint64_t total) const {
  const uint64_t rate = per_second().value_or(0);
  if (rate == 0 || total <= samples_.back().count) return "";
  const Millis left((total - samples_.back().count) * 1000 / rate);
  return "  " + FormatDuration(left) + " left";
}

uint64_t Sum(const Report& report, uint64_t ShardReport::*field) {
  uint64_t sum = 0;
  for (const ShardReport& shard : report.shards) sum += shard.*field;
  return sum;
}

std::string CountStates(const Report& report) {
  std::map<State, size_t> counts;
  for (const Report& pair : report.pairs) ++counts[pair.state];
  std::vector<std::string> parts;
  parts.reserve(counts.size());
  for (const auto& [state, count] : counts)
    parts.push_back(fmt::format("{} {}", count, StateName(state)));
  const auto switched =
      std::ranges::count(report.pairs, migrate::Direction::kReverse, &Report::direction);
  return fmt::format("{}: {}{}", Counted(report.pairs.size(), "pair"), fmt::join(parts, ", "),
                     switched > 0 ? fmt::format("; {} switched", switched) : "");
}

std::string FormatLag(std::optional<Millis> lag, std::optional<int64_t> bytes) {
  if (!bytes) return lag ? FormatDuration(*lag) : "unknown";
  const std::string size = FormatBytes(std::max<int64_t>(*bytes, 0));
  return lag ? fmt::format("{} ({})", FormatDuration(*lag), size) : size;
}

std::string ProgressLine::Next(SteadyTime now, const Report& report) {
  if (report.of_pairs)
    return CountStates(report) + (report.error.empty() ? "" : "; " + report.error);
  commands_.Note(now, Sum(report, &ShardReport::commands_applied));
  std::string line(StateName(report.state));
  if (report.state == State::kConnecting && report.error.empty()) line += " to " + report.source;
  if (report.state == State::kSnapshot) line += Snapshot(now, report);
  if (report.state == State::kCatchingUp || report.state == State::kInSync) line += Stream(report);
  return report.error.empty() ? line : line + ": " + report.error;
}

std::string ProgressLine::Snapshot(SteadyTime now, const Report& report) {
  const bool loads = !report.target.empty();
  const uint64_t keys = Sum(report, &ShardReport::snapshot_loaded_keys);
  const uint64_t bytes = Sum(
      report, loads ? &ShardReport::snapshot_loaded_bytes : &ShardReport::snapshot_received_bytes);
  if (Sum(report, &ShardReport::snapshot_received_bytes) == 0 && bytes == 0) {
    return "  waiting for the source to send it";
  }
  bytes_.Note(now, bytes);
  keys_.Note(now, keys);
  std::string figures = "  " + (loads ? Counted(keys, "key") : FormatBytes(bytes));
  if (const auto rate = bytes_.per_second()) figures += "  " + FormatBytes(*rate) + "/s";
  if (const std::optional<uint64_t> size = SnapshotSize(report)) {
    return " " + ProgressBar(bytes, *size) + figures + bytes_.TimeLeft(*size);
  }
  // A diskless source does not tell the size in advance.
  if (!loads || !report.source_keys) return figures;
  return " " + ProgressBar(keys, *report.source_keys) + figures +
         keys_.TimeLeft(*report.source_keys);
}

std::string ProgressLine::Stream(const Report& report) const {
  std::string text = "  lag " + FormatLag(report.lag, report.lag_bytes);
  if (const std::optional<Millis> left = CatchUp(report))
    text += "  " + FormatDuration(*left) + " left";
  if (!report.error.empty()) return text;
  const std::optional<uint64_t> rate = commands_.per_second();
  if (rate && !report.target.empty()) text += "  " + Counted(*rate, "command") + "/s";
  return text + "  disk " + FormatBytes(Sum(report, &ShardReport::disk_bytes));
}

}  // namespace keyferry::cli

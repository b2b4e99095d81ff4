#include "cli/web/sidecar_site.h"

#include <algorithm>

#include "cli/control/json.h"
#include "cli/web/sidecar_metrics.h"
#include "migrate/report/readiness.h"

namespace keyferry::web {
namespace {

using migrate::Report;
using migrate::ShardReport;
using migrate::State;

constexpr Millis kHistoryPeriod = std::chrono::seconds(1);

struct Work {
  double bytes = 0;
  double items = 0;
};

// 0 where a new full sync has set the count back.
double Growth(uint64_t before, uint64_t after) {
  return after > before ? static_cast<double>(after - before) : 0;
}

// What has reached the target, or for a proxy the disk, between two reports.
Work WorkBetween(const Report& before, const Report& after) {
  const bool proxy = after.target.empty();
  const auto snapshot =
      proxy ? &ShardReport::snapshot_received_bytes : &ShardReport::snapshot_loaded_bytes;
  const auto offset = proxy ? &ShardReport::received_offset : &ShardReport::applied_offset;
  Work work;
  for (size_t i = 0; i < std::min(before.shards.size(), after.shards.size()); ++i) {
    const ShardReport& from = before.shards[i];
    const ShardReport& to = after.shards[i];
    work.bytes += Growth(from.*snapshot, to.*snapshot);
    const std::optional<Offset> first = from.*offset;
    const std::optional<Offset> last = to.*offset;
    if (first && last && from.full_syncs == to.full_syncs) {
      work.bytes += Growth(first->value(), last->value());
    }
    work.items += Growth(from.snapshot_loaded_keys, to.snapshot_loaded_keys) +
                  Growth(from.commands_applied, to.commands_applied);
  }
  return work;
}

}  // namespace

SidecarSite::SidecarSite(std::function<Report()> report)
    : report_(std::move(report)),
      recorder_("history", kHistoryPeriod, [this] { RecordHistory(); }) {}

void SidecarSite::RecordHistory() {
  const Report after = report_();
  const std::optional<Report> before = std::exchange(recorded_, after);
  const SteadyTime then = std::exchange(recorded_at_, SteadyNow());
  if (!before) return;
  const double seconds = std::chrono::duration<double>(recorded_at_ - then).count();
  const Work work = WorkBetween(*before, after);
  // A shard that has just appeared has no earlier figures to compare with.
  const bool comparable = before->shards.size() == after.shards.size();
  const auto rate = [&](double amount) {
    return comparable ? std::optional(amount / seconds) : std::nullopt;
  };
  history_.Add(WallNow(), {after.lag, rate(work.bytes), rate(work.items)});
}

Result<std::string> SidecarSite::StatusJson() { return cli::ReportToJson(report_()); }

std::string SidecarSite::Metrics() { return MetricsOf(report_()); }

Status SidecarSite::Health() {
  const Report report = report_();
  return report.state == State::kFailed ? Status(Code::kFailed, report.error).In("failed")
                                        : Status();
}

Status SidecarSite::Readiness() {
  const Report report = report_();
  const migrate::Readiness readiness = migrate::JudgeReadiness(report);
  if (report.target.empty() ? report.state >= State::kInSync : readiness.safe()) return {};
  const std::string& why =
      report.error.empty() && !report.target.empty() ? readiness.reason : report.error;
  return Error(Code::kRetry, "{}{}{}", migrate::StateName(report.state), why.empty() ? "" : ": ",
               why);
}

std::string SidecarSite::PageJson() {
  const Report report = report_();
  const migrate::Readiness readiness = migrate::JudgeReadiness(report);
  std::string line = readiness.Line();
  if (report.state == State::kDone) line = "The migration is done.";
  if (report.target.empty()) line = "This is a proxy: there is no target to cut over to.";
  return fmt::format(
      R"({{"view":"sidecar","now_unix_ms":{},"cutover":{{"safe":{},"line":{}}},"status":{},"history":{}}})",
      ToUnixMs(WallNow()), readiness.safe(), cli::TextToJson(line), cli::ReportToJson(report),
      history_.Json());
}

}  // namespace keyferry::web

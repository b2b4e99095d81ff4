#include "cli/web/sidecar_site.h"

#include <algorithm>
#include <string>

#include "cli/control/json.h"
#include "cli/output/status_text.h"
#include "cli/sidecars/merge.h"
#include "cli/web/sidecar_metrics.h"
#include "migrate/report/readiness.h"

namespace keyferry::web {
namespace {

using migrate::Report;
using migrate::ShardReport;
using migrate::State;

constexpr Millis kHistoryPeriod = std::chrono::seconds(1);
// A page asks once a second.
constexpr Millis kPageIsOpenFor = std::chrono::seconds(3);
constexpr Millis kLastLookAtPage{1500};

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
  for (size_t i = 0; i < std::min(before.pairs.size(), after.pairs.size()); ++i) {
    const Work of_pair = WorkBetween(before.pairs[i], after.pairs[i]);
    work = {work.bytes + of_pair.bytes, work.items + of_pair.items};
  }
  // After a switch, the offsets are another server's.
  if (before.switches != after.switches) return work;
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

std::string Headline(const Report& report, const migrate::Readiness& readiness) {
  if (report.state == State::kDone)
    return report.of_pairs
               ? "Every pair is done."
               : fmt::format("The migration is done, and {} is serving.", cli::ServingSide(report));
  if (report.of_pairs)
    return fmt::format("{} to switch: {}.", readiness.safe() ? "Safe" : "Not safe",
                       readiness.reason);
  if (report.state == State::kFailed) return "Failed: " + report.error;
  if (report.target.empty())
    return report.error.empty() ? "This is a proxy: there is no target to cut over to."
                                : report.error;
  if (!report.idle_side) return readiness.Line();
  return fmt::format(
      "{} is serving. {} to switch{}: {}.", report.source, readiness.safe() ? "Safe" : "Not safe",
      report.direction == migrate::Direction::kReverse ? " back" : " again", readiness.reason);
}

// The page has one row for each pair, and no use for its shards.
void Abridge(Report& report) {
  std::ranges::stable_sort(report.pairs, {}, cli::Urgency);
  for (Report& pair : report.pairs) {
    pair.shards.clear();
    pair.source_ids.clear();
  }
}

}  // namespace

SidecarSite::SidecarSite(std::function<Report()> report)
    : report_(std::move(report)),
      recorder_("history", kHistoryPeriod, [this] { RecordHistory(); }) {}

Report SidecarSite::report() const {
  const std::optional<Report> last = last_.Get();
  return last ? *last : report_();
}

void SidecarSite::ShowEnd(const Report& last) {
  if (last.state != State::kDone && last.state != State::kFailed) return;
  last_.Set(last);
  if (Since(page_asked_) < kPageIsOpenFor) net::Loop().Sleep(kLastLookAtPage).Ignore();
}

void SidecarSite::RecordHistory() {
  const Report after = report();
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

Result<std::string> SidecarSite::StatusJson() { return cli::ReportToJson(report()); }

std::string SidecarSite::Metrics() { return MetricsOf(report()); }

Status SidecarSite::Health() {
  const Report report = this->report();
  return report.state == State::kFailed && !report.of_pairs
             ? Status(Code::kFailed, report.error).In("failed")
             : Status();
}

Status SidecarSite::Readiness() {
  const Report report = this->report();
  const migrate::Readiness readiness = migrate::JudgeReadiness(report);
  if (report.target.empty() && !report.of_pairs ? report.state >= State::kInSync : readiness.safe())
    return {};
  const std::string& why =
      report.error.empty() && !report.target.empty() ? readiness.reason : report.error;
  return Error(Code::kRetry, "{}{}{}", migrate::StateName(report.state), why.empty() ? "" : ": ",
               why);
}

std::string SidecarSite::PageJson() {
  page_asked_ = SteadyNow();
  Report report = this->report();
  const migrate::Readiness readiness = migrate::JudgeReadiness(report);
  const std::string line = Headline(report, readiness);
  Abridge(report);
  return fmt::format(
      R"({{"view":"sidecar","now_unix_ms":{},"cutover":{{"safe":{},"line":{}}},"status":{},"history":{}}})",
      ToUnixMs(WallNow()), readiness.safe(), cli::TextToJson(line), cli::ReportToJson(report),
      history_.Json());
}

}  // namespace keyferry::web

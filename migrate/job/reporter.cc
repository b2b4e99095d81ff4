#include "migrate/job/reporter.h"

#include <algorithm>

#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

using FeedPhase = link::FeedStatus::Phase;

constexpr Millis kCountsGoodFor = std::chrono::seconds(10);
// A doubt or a lag that is younger than this is no news.
constexpr Millis kNameAfter = std::chrono::seconds(2);
constexpr double kWeightOfNewSample = 0.4;
// An idle replay looks after its deadlines more often than this.
constexpr Millis kCronSlack{500};

void AddCounts(const Progress& progress, ShardReport& report) {
  report.snapshot_loaded_bytes = progress.loaded_bytes;
  report.snapshot_loaded_keys = progress.loaded_keys;
  report.commands_applied = progress.commands_applied;
  report.commands_filtered = progress.commands_filtered;
  report.commands_refused = progress.commands_refused;
  report.skipped = progress.skipped;
  report.first_skipped = progress.first_skipped;
  report.keys_repaired = progress.keys_repaired;
  report.keys_in_doubt = progress.keys_in_doubt;
}

std::string ExplainLag(const ShardReport& shard, const Report& report) {
  const Millis lag = shard.lag.value_or(Millis(0));
  std::string_view why = "the target has yet to take what the source has written";
  if (shard.link_lag.value_or(Millis(0)) > lag / 2) {
    why = "the source's writes are slow to arrive";
  } else if (report.max_bytes_per_second || report.max_commands_per_second) {
    why = "the replay is under a rate limit, which `keyferry limit` changes";
  }
  return fmt::format("the copy of {} is {} s behind, because {}", shard.source,
                     std::chrono::floor<std::chrono::seconds>(lag).count(), why);
}

}  // namespace

ShardReport Reporter::Describe(Shard& shard) const {
  // Each is read before the stage that feeds it, so that none seems to be ahead of that.
  const auto progress = shard.state ? std::optional(shard.progress()) : std::nullopt;
  const aof::View view = shard.feed->store().view();
  const link::FeedStatus feed = shard.feed->status();
  ShardReport report{
      .source = feed.source,
      .source_server = feed.product,
      .protocol = feed.protocol,
      .awaits_turn = shard.awaiting_turn > 0 && feed.phase == FeedPhase::kConnecting};
  if (report.source.empty()) {
    const auto placement = shard.placement.Get();
    report.source =
        (placement ? placement->read_from : endpoints_.sources[shard.source]).ToString();
  }
  report.error = feed.obstacle.message();
  if (progress && (report.error.empty() || progress->phase == Progress::Phase::kFailed)) {
    report.error = progress->obstacle.message();
  }
  if (feed.reset) report.source_reset = {feed.reset->held_keys, feed.reset->source_keys};
  report.full_syncs = feed.full_syncs;
  report.disk_bytes = shard.feed->store().disk_bytes();
  report.snapshot_received_bytes = view.base_bytes;
  report.snapshot_total_bytes = view.base_total_bytes;
  report.source_clock_skew = feed.clock_skew;
  report.target_clock_skew = watches_.target_facts.Get().clock_skew;
  if (progress) AddCounts(*progress, report);

  std::optional<Offset> source = feed.source_offset;
  if (view.base == aof::BaseState::kComplete || view.base == aof::BaseState::kDropped) {
    report.received_offset = view.received + feed.offset_shift;
    report.durable_offset = view.durable + feed.offset_shift;
    if (source) source = std::max(*source, view.received);
    std::optional<Offset> reached;
    if (!progress) reached = view.received;
    if (progress && progress->applied && progress->applied->epoch == view.epoch) {
      reached = progress->applied->offset;
      report.applied_offset = *reached + feed.offset_shift;
    }
    if (source) report.link_lag = shard.feed->AgeOf(view.received);
    if (source && reached) {
      report.lag_bytes = *source - *reached;
      report.lag = shard.feed->AgeOf(*reached);
    }
  }
  if (source) report.source_offset = *source + feed.offset_shift;

  const double pace =
      trends_.With([&](auto& trends) { return trends[shard.index].bytes_per_second; });
  if (report.lag_bytes == 0) {
    report.catch_up = Millis(0);
  } else if (report.lag_bytes && pace >= 1) {
    report.catch_up =
        Millis(static_cast<int64_t>(static_cast<double>(*report.lag_bytes) * 1000 / pace));
  }
  report.state = Judge(feed, progress, report);
  return report;
}

State Reporter::Judge(const link::FeedStatus& feed, const std::optional<Progress>& progress,
                      const ShardReport& report) const {
  const auto phase = progress ? progress->phase : Progress::Phase::kFollowing;
  if (feed.phase == FeedPhase::kFailed || phase == Progress::Phase::kFailed) return State::kFailed;
  if (report.awaits_turn && report.error.empty()) return State::kSnapshot;
  if (feed.phase == FeedPhase::kConnecting) return State::kConnecting;
  if (feed.phase == FeedPhase::kSnapshot || phase == Progress::Phase::kLoading)
    return State::kSnapshot;
  if (progress && !report.applied_offset) {
    return phase == Progress::Phase::kConnecting ? State::kConnecting : State::kSnapshot;
  }
  const Millis threshold = options_.lag_threshold;
  const bool settled =
      !progress || (Since(progress->oldest_doubt.value_or(SteadyNow())) < threshold &&
                    (progress->dozing || Since(progress->cron_ran) < threshold + kCronSlack));
  const bool close = report.lag && *report.lag < threshold;
  return phase == Progress::Phase::kFollowing && report.error.empty() && settled && close
             ? State::kInSync
             : State::kCatchingUp;
}

Report Reporter::Make() const {
  Report report{.id = journal_.folder.Get(&FolderRecord::id)};
  for (const config::Address& source : endpoints_.sources) {
    report.source += (report.source.empty() ? "" : ", ") + source.ToString();
  }
  for (Shard* shard : shards_.active()) report.shards.push_back(Describe(*shard));
  if (!report.shards.empty()) {
    report.state = State::kInSync;
    report.lag_bytes = 0;
    report.lag = Millis(0);
  }
  for (const ShardReport& shard : report.shards) {
    if (!shard.error.empty() && (report.error.empty() || shard.state == State::kFailed)) {
      report.error = shard.error;
    }
    report.state = std::min(report.state, shard.state);
    report.lag_bytes = report.lag_bytes && shard.lag_bytes
                           ? std::optional(*report.lag_bytes + *shard.lag_bytes)
                           : std::nullopt;
    report.lag = report.lag && shard.lag ? std::max(report.lag, shard.lag) : std::nullopt;
  }
  report.known_difference = watches_.KnownDifference().message();
  const Status obstacle = watches_.Obstacle();
  if (!obstacle.ok() || !report.known_difference.empty()) {
    if (report.error.empty()) report.error = obstacle.message();
    // A new copy may bring the missing keys by itself.
    if (report.error.empty() && report.state != State::kSnapshot)
      report.error = report.known_difference;
    report.state = std::min(report.state, State::kCatchingUp);
  }
  report.slots_left_out = FormatSlots(~journal_.selection.slots());
  if (options_.source->kind != config::Address::Kind::kFile) {
    const config::Usage& usage = *endpoints_.sources.front().usage;
    report.source_cost = {usage.commands, usage.bytes_read, usage.forks};
  }
  if (options_.target) AddTargetFacts(report);
  for (const ShardReport& shard : report.shards) {
    if (shard.state != State::kCatchingUp || !shard.error.empty()) continue;
    if (shard.lag > std::max(options_.lag_threshold, kNameAfter))
      report.warnings.push_back(ExplainLag(shard, report));
  }
  return report;
}

void Reporter::AddTargetFacts(Report& report) const {
  report.target = options_.target->ToString();
  const TargetFacts target = watches_.target_facts.Get();
  report.target_server = target.product;
  const CountCheckResult count_check = watches_.count_check.Get();
  if (target.clock_skew) report.target_evictions = journal_.folder.Get(&FolderRecord::evictions);
  if (count_check.keys && Since(count_check.counted) < kCountsGoodFor) {
    if (options_.target_proxy.empty()) report.target_keys = count_check.keys->target;
    if (!journal_.selection.filters_keys()) report.source_keys = count_check.keys->source;
  }
  report.uncounted = count_check.uncounted;
  if (report.uncounted.empty() && Since(count_check.counted) >= kCountsGoodFor)
    report.uncounted = "the last count is too old";
  report.last_verify = journal_.folder.Get(&FolderRecord::last_verify);
  const ServerIds ids = rivals_.claim().sources;
  report.source_ids.assign(ids.begin(), ids.end());
  // An obstacle is most likely their cause too.
  if (report.error.empty() && report.state >= State::kCatchingUp)
    report.warnings = watches_.Troubles();
  for (Shard* shard : shards_.active()) {
    const Progress progress = shard->progress();
    if (progress.phase == Progress::Phase::kFollowing &&
        Since(progress.oldest_doubt.value_or(SteadyNow())) > kNameAfter) {
      report.warnings.push_back(progress.DescribeDoubts(shard->index));
    }
  }
  if (!target.expiry_warning.empty()) report.warnings.push_back(target.expiry_warning);
  const config::RateOptions limits = throttle_.limits();
  report.max_bytes_per_second = limits.bytes_per_second;
  report.max_commands_per_second = limits.commands_per_second;
  if (!options_.target_proxy.empty()) report.warnings.emplace_back(kProxyWarning);
  if (!target.eviction_warning.empty()) report.warnings.push_back(target.eviction_warning);
  if (count_check.surplus > 0) {
    report.warnings.push_back(fmt::format("the target holds {} that the source does not",
                                          KeysInWords(count_check.surplus)));
  }
  if (auto warning = SkewWarning(report); !warning.empty())
    report.warnings.push_back(std::move(warning));
}

void Reporter::Sample() {
  for (Shard* shard : shards_.active()) {
    const auto lag_bytes = Describe(*shard).lag_bytes;
    trends_.With([&](auto& trends) {
      Trend& trend = trends[shard->index];
      const double seconds = std::chrono::duration<double>(SteadyNow() - trend.at).count();
      double pace = 0;
      if (lag_bytes && trend.at != SteadyTime()) {
        pace = kWeightOfNewSample * static_cast<double>(trend.lag_bytes - *lag_bytes) / seconds +
               (1 - kWeightOfNewSample) * std::max(trend.bytes_per_second, 0.0);
      }
      trend = {lag_bytes ? SteadyNow() : SteadyTime(), lag_bytes.value_or(0), pace};
    });
  }
}

}  // namespace keyferry::migrate

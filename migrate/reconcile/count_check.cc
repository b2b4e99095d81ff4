#include "migrate/reconcile/count_check.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/keys/key_scan.h"
#include "migrate/reconcile/deployments.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kCountRequestTimeout{300};
constexpr Millis kTargetTimeout{500};
// From further behind, the other shards would stand still while one catches up.
constexpr Millis kCloseBehind{250};

}  // namespace

std::string DescribeClashes(const std::vector<std::string>& clashes) {
  std::string text;
  for (const std::string& clash : clashes) text += (text.empty() ? "keys clash: " : "; ") + clash;
  return text.empty() ? text : text + "; rename or exclude them, or map the databases apart";
}

Result<KeyCounts> CountCheck::Count() {
  for (Shard* shard : shards_.active()) {
    const Progress progress = shard->progress();
    if (progress.phase != Progress::Phase::kFollowing || !progress.applied ||
        shard->feed->AgeOf(progress.applied->offset).value_or(Millis::max()) > kCloseBehind) {
      return Error(Code::kRetry, "shard {} is not close enough behind its source", shard->index);
    }
  }
  if (!target_) {
    KF_ASSIGN(target_, endpoints_.ConnectTarget(loop_, {.timeout = kTargetTimeout}));
  }
  auto key_counts = ReplayBarrier(loop_, shards_).Count(journal_, *target_, kCountRequestTimeout);
  // A Sentinel's master may be another by the next time.
  if (!key_counts.ok() || endpoints_.target->kind == config::Address::Kind::kSentinel)
    target_.reset();
  return key_counts;
}

// Walking a source also makes it delete expired keys, which one before 4.0.10 counts although it
// leaves them out of its snapshot.
Status CountCheck::Investigate() {
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop_, endpoints_, journal_.selection));
  KF_ASSIGN(const auto clashes, sides.FindClashes());
  clashes_ = DescribeClashes(clashes);
  investigated_ = true;
  return {};
}

Status CountCheck::Poll() {
  Status compared = Compare();
  if (compared.ok()) return {};
  const bool loading = std::ranges::any_of(shards_.active(), [](const Shard* shard) {
    return shard->progress().phase == Progress::Phase::kLoading;
  });
  const Result<DbCounts> rough = loading && compared.Is(Code::kRetry) ? CountRoughly() : compared;
  facts_.Set(rough.ok() ? CountCheckResult{*rough, SteadyNow(), 0, compared.message()}
                        : CountCheckResult{.uncounted = compared.message()});
  return compared;
}

// At no one offset, to show how far a copy has come.
Result<DbCounts> CountCheck::CountRoughly() {
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop_, endpoints_, journal_.selection));
  DbCounts total;
  for (size_t i = 0; i < sides.source_count(); ++i) {
    KF_ASSIGN(const auto counts, CountKeys(sides.source(i)));
    for (const auto& [db, count] : counts)
      total.source += journal_.selection.TargetDb(db) ? count : 0;
  }
  KF_ASSIGN(const auto counts, CountKeys(sides.target()));
  for (const auto& [db, count] : counts) total.target += count;
  return total;
}

Status CountCheck::Compare() {
  KF_ASSIGN(KeyCounts key_counts, Count());
  if (key_counts.comparable() && key_counts.missing() > 0 && !investigated_) {
    KF_TRY(Investigate());
    KF_ASSIGN(key_counts, Count());
  }
  if (key_counts.comparable()) {
    std::string shortfall;
    if (key_counts.missing() == 0) {
      investigated_ = false;
    } else if (shortfall = clashes_; shortfall.empty()) {
      shortfall = fmt::format(
          "the target has {} keys fewer than the source; `keyferry verify --repair` finds and "
          "mends them",
          key_counts.missing());
    }
    if (!shortfall.empty() && journal_.folder.Get(&FolderRecord::shortfall).empty())
      log::Warn("{}", shortfall);
    KF_TRY(journal_.folder.Update([&](FolderRecord& record) { record.shortfall = shortfall; }));
    KF_TRY(journal_.ownership.NoteCounted(key_counts.surplus() > 0));
  }
  facts_.Set({key_counts.total(), SteadyNow(),
              key_counts.comparable() ? key_counts.surplus() : facts_.Get().surplus,
              key_counts.why_incomparable});
  return {};
}

}  // namespace keyferry::migrate

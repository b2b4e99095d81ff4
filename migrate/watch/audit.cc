#include "migrate/watch/audit.h"

#include "migrate/verify/sides.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kJobPatience{300};
constexpr Millis kTargetPatience{500};
// From further behind, the other shards would stand still while one catches up.
constexpr Millis kCloseBehind{250};

}  // namespace

std::string DescribeClashes(const std::vector<std::string>& clashes) {
  std::string text;
  for (const std::string& clash : clashes) text += (text.empty() ? "keys clash: " : "; ") + clash;
  return text.empty() ? text : text + "; rename or exclude them, or map the databases apart";
}

Result<Census> Audit::Count() {
  for (Shard* shard : shards_.active()) {
    const Progress progress = shard->replayer->progress();
    if (progress.phase != Progress::Phase::kFollowing || !progress.applied ||
        shard->feed->AgeOf(progress.applied->offset).value_or(Millis::max()) > kCloseBehind) {
      return Error(Code::kRetry, "shard {} is behind", shard->index);
    }
  }
  if (!target_) {
    KF_ASSIGN(target_, shared_.ConnectTarget(loop_, {.timeout = kTargetPatience}));
  }
  auto census = Standstill(loop_, shards_).Count(shared_, *target_, kJobPatience);
  // A Sentinel's master may be another by the next time.
  if (!census.ok() || shared_.options.target->kind == config::Address::Kind::kSentinel)
    target_.reset();
  return census;
}

// Walking a source also makes it delete expired keys, which one before 4.0.10 counts although it
// leaves them out of its snapshot.
Status Audit::Investigate() {
  KF_ASSIGN(Sides sides, Sides::Connect(loop_, shared_));
  KF_ASSIGN(const auto clashes, sides.FindClashes());
  clashes_ = DescribeClashes(clashes);
  investigated_ = true;
  return {};
}

Status Audit::Poll() {
  Status compared = Compare();
  if (!compared.ok()) facts_.Set({.uncounted = compared.message()});
  return compared;
}

Status Audit::Compare() {
  KF_ASSIGN(Census census, Count());
  if (census.comparable() && census.missing() > 0 && !investigated_) {
    KF_TRY(Investigate());
    KF_ASSIGN(census, Count());
  }
  if (census.comparable()) {
    std::string shortfall;
    if (census.missing() == 0) {
      investigated_ = false;
    } else if (shortfall = clashes_; shortfall.empty()) {
      shortfall = fmt::format(
          "the target has {} keys fewer than the source; `keyferry verify --repair` finds and "
          "mends them",
          census.missing());
    }
    if (!shortfall.empty() && shared_.folder.Get(&FolderRecord::shortfall).empty())
      log::Warn("{}", shortfall);
    KF_TRY(shared_.folder.Update([&](FolderRecord& record) { record.shortfall = shortfall; }));
    KF_TRY(shared_.ownership.NoteCounted(census.surplus() > 0));
  }
  facts_.Set({census.total(), SteadyNow(),
              census.comparable() ? census.surplus() : facts_.Get().surplus,
              census.why_incomparable});
  return {};
}

}  // namespace keyferry::migrate

#include "migrate/watch/watches.h"

#include <algorithm>
#include <array>

#include "migrate/outcome/wording.h"
#include "migrate/shards/barrier.h"
#include "migrate/watch/claim_watch.h"
#include "migrate/watch/source_watch.h"
#include "migrate/watch/sweep.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenLooks{500};
constexpr Millis kBetweenAudits = std::chrono::seconds(3);
constexpr Millis kBetweenClaims = std::chrono::seconds(2);
constexpr int kCountAttempts = 3;
constexpr Millis kBetweenAttempts{50};
// A sweep waits for slots to stop moving, but not for ever.
constexpr Millis kQuietBeforeSweep{200};
constexpr Millis kLongestDelay = std::chrono::seconds(10);

template <typename Watch, typename... Args>
Poller::MakeChore Polling(Args&... args) {
  return [&args...](net::Loop& loop) -> Poller::Chore {
    return [watch = std::make_shared<Watch>(loop, args...)] { return watch->Poll(); };
  };
}

}  // namespace

Status Watches::Claim(net::Loop& loop) {
  if (!shared_.options.target) return {};
  claims_.Start("claim-watch", kBetweenClaims, Polling<ClaimWatch>(shared_));
  const Status claimed = claims_.AwaitFirst(loop, SteadyNow() + 2 * kBetweenClaims);
  return claimed.Is(Code::kFailed) || claimed.Is(Code::kStopped) ? claimed : Status();
}

void Watches::Start() {
  source_.Start("source-watch", kBetweenLooks, Polling<SourceWatch>(shared_, shards_));
  if (!shared_.options.target) return;
  target_.Start("target-watch", kBetweenLooks,
                Polling<TargetWatch>(shared_, shards_, target_facts));
  audit_.Start("audit", kBetweenAudits, Polling<Audit>(shared_, shards_, audit_facts));
  sweeper_.Start("sweeper", kQuietBeforeSweep,
                 [this](net::Loop& loop) { return [this, &loop] { return SweepIfDue(loop); }; });
  janitor_.Start("janitor", kBetweenLooks,
                 [this](net::Loop& loop) { return [this, &loop] { return Tidy(loop); }; });
}

void Watches::Stop() {
  const std::array pollers = {&sweeper_, &audit_, &janitor_, &target_, &source_, &claims_};
  for (Poller* poller : pollers) poller->RequestStop();
  for (Poller* poller : pollers) poller->Stop();
}

Status Watches::SweepIfDue(net::Loop& loop) {
  Unsettled& unsettled = shared_.unsettled;
  if (!unsettled.any()) return {};
  const SteadyTime latest = SteadyNow() + kLongestDelay;
  KF_TRY(LookAfresh(loop, latest));
  while (Since(unsettled.last_added()) < kQuietBeforeSweep && SteadyNow() < latest) {
    KF_TRY(loop.Sleep(kQuietBeforeSweep));
    KF_TRY(LookAfresh(loop, latest + kLongestDelay));
  }
  const SteadyTime began = SteadyNow();
  const SlotSet slots = unsettled.BeginSweep();
  KF_TRY(Sweep(loop, shared_, shards_, slots));
  // A scan misses the keys of a slot that moves meanwhile; those slots now wait again.
  KF_TRY(LookAfresh(loop, SteadyNow() + kLongestDelay));
  KF_TRY(unsettled.EndSweep());
  log::Info("checked the keys of {} slots against the source in {} ms", slots.count(),
            Since(began).count());
  shared_.progress.Notify();
  return {};
}

Status Watches::Tidy(net::Loop& loop) {
  std::unique_ptr<Servers> target;
  const auto keep_existing = [&](KeyList& list) -> Status {
    if (!target) {
      KF_ASSIGN(target, shared_.ConnectTarget(loop));
    }
    const FolderRecord record = shared_.folder.record();
    // A name is needed again if the target goes back in time, or the key has changed database.
    if (shared_.unsettled.any() || record.swapped_dbs.contains(list.db)) return {};
    const auto db = shared_.selection.TargetDb(list.db);
    if (!db || *db >= record.target_databases) list.keys.clear();
    KF_ASSIGN(list.keys, FilterByExistence(*target, {db.value_or(0), list.keys}, true));
    return {};
  };
  Status trouble =
      shared_.ownership.foreign_keys ? shared_.ownership.foreign_keys->Sync() : Status();
  for (Shard* shard : shards_.active()) {
    ShardState& state = shard->replayer->shard();
    const bool short_of_space = state.ShortOfSpace();
    Status tidied = state.owned_keys.Digest(loop);
    if (tidied.ok() && shard->replayer->progress().phase == Progress::Phase::kFollowing) {
      tidied = state.owned_keys.Compact(short_of_space, keep_existing);
    } else if (tidied.ok() && short_of_space) {
      // The target cannot say which names are needed, but duplicates may keep a new snapshot out.
      tidied = state.owned_keys.Compact(short_of_space, [](KeyList&) { return Status(); });
    }
    // The next shard may free the space that this one lacks.
    if (!tidied.Is(Code::kNoSpace) && !tidied.temporary()) KF_TRY(tidied);
    if (trouble.ok()) trouble = tidied;
  }
  return trouble;
}

Status Watches::LookAfresh(net::Loop& loop, SteadyTime give_up) {
  for (;;) {
    Status looked = source_.Fresh(loop, give_up);
    if (looked.ok() && shared_.options.target) looked = target_.Fresh(loop, give_up);
    if (!looked.temporary() && !looked.Is(Code::kNoSpace)) return looked;
    if (SteadyNow() >= give_up) return (Obstacle().ok() ? looked : Obstacle()).As(Code::kTimeout);
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
}

Status Watches::CatchUp(net::Loop& loop, SteadyTime give_up) {
  const net::Notifier::Subscription on_progress(shared_.progress, loop);
  KF_TRY(LookAfresh(loop, give_up));
  // A reload that the look has called for is begun before anything counts as applied.
  KF_TRY(SettleDoubts(loop, shared_, shards_, give_up));
  if (target_facts.Get().expiries_unjudged) KF_TRY(LookAfresh(loop, give_up));
  for (;;) {
    KF_TRY(ReachSource(loop, shared_, shards_, Upstream::kSource, give_up));
    KF_TRY(SettleDoubts(loop, shared_, shards_, give_up));
    if (!shared_.unsettled.any()) return {};
    const Status swept =
        loop.WaitUntil([&] { return !shared_.unsettled.any() || !Failure().ok(); }, Until(give_up));
    KF_TRY(Failure());
    if (swept.Is(Code::kTimeout)) return Obstacle().ok() ? swept : Obstacle().As(Code::kTimeout);
    KF_TRY(swept);
  }
}

Status Watches::Recount(net::Loop& loop, SteadyTime give_up) {
  if (!shared_.options.target) return {};
  for (int attempt = 1;; ++attempt) {
    const Status counted = audit_.Fresh(loop, give_up);
    if (counted.Is(Code::kStopped)) return counted;
    // The audit has published why it failed.
    if (!counted.temporary() || attempt == kCountAttempts || SteadyNow() >= give_up) return {};
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
}

Status Watches::KnownDifference() const {
  return shared_.folder.Get([](const FolderRecord& record) -> Status {
    if (!record.evictions_mended) {
      return Error(Code::kRetry,
                   "the target has evicted {} keys; give it more memory or maxmemory-policy "
                   "noeviction, then run `keyferry verify --repair`",
                   record.evictions);
    }
    if (!record.shortfall.empty()) return {Code::kRetry, record.shortfall};
    if (record.differences == 0) return {};
    return Error(Code::kRetry,
                 "verify has found that the target differs in {} or more; a full `keyferry verify "
                 "--repair` mends that",
                 KeysInWords(record.differences));
  });
}

std::vector<std::string> Watches::Troubles() const {
  std::vector<std::string> troubles;
  const auto add = [&](std::string_view what, const Status& last) {
    if (!last.ok()) troubles.push_back(last.In(what).message());
  };
  add("other migrations cannot be looked for", claims_.last());
  add("the data folder cannot be tidied", janitor_.last());
  if (const Status counted = audit_.last(); !counted.temporary())
    add("keys cannot be counted", counted);
  return troubles;
}

Status Watches::Obstacle() const {
  KF_TRY(first_contact.Get());
  KF_TRY(target_.last());
  KF_TRY(source_.last());
  if (shared_.unsettled.any()) {
    const Status stuck = sweeper_.last();
    return Error(Code::kRetry, "checking keys against the source, because {}{}",
                 shared_.unsettled.why(), stuck.ok() ? "" : " (held up: " + stuck.message() + ")");
  }
  return {};
}

Status Watches::Failure() const {
  for (const Poller* poller : {&claims_, &source_, &target_, &sweeper_, &janitor_}) {
    Status last = poller->last();
    if (last.Is(Code::kFailed) || last.Is(Code::kDamaged) || last.Is(Code::kUnsupported))
      return last;
  }
  return {};
}

}  // namespace keyferry::migrate

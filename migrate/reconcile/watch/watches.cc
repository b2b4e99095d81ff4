#include "migrate/reconcile/watch/watches.h"

#include <algorithm>
#include <array>

#include "core/base/log.h"
#include "core/net/crew.h"
#include "core/net/retry.h"
#include "migrate/reconcile/sweep.h"
#include "migrate/reconcile/watch/claim_watch.h"
#include "migrate/reconcile/watch/source_watch.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenLooks{500};
constexpr Millis kCountPeriod = std::chrono::seconds(3);
constexpr Millis kBetweenClaims = std::chrono::seconds(2);
constexpr int kCountAttempts = 3;
constexpr Millis kBetweenAttempts{50};
// A sweep waits for slots to stop moving, but not for ever.
constexpr Millis kQuietBeforeSweep{200};
constexpr Millis kLongestDelay = std::chrono::seconds(10);

template <typename Watch, typename... Args>
net::PeriodicTask::MakeChore Polling(Args&... args) {
  return [&args...](net::Loop& loop) -> net::PeriodicTask::Chore {
    return [watch = std::make_shared<Watch>(loop, args...)] { return watch->Poll(); };
  };
}

}  // namespace

Status Watches::Claim(net::Loop& loop) {
  if (!endpoints_.target) return {};
  claims_.Start("claim-watch", kBetweenClaims, Polling<ClaimWatch>(journal_, endpoints_, rivals_));
  const Status claimed = claims_.AwaitFirst(loop, SteadyNow() + 2 * kBetweenClaims);
  return claimed.Is(Code::kFailed) || claimed.Is(Code::kStopped) ? claimed : Status();
}

void Watches::Start() {
  source_.Start("source-watch", kBetweenLooks,
                Polling<SourceWatch>(options_, journal_, endpoints_, shards_));
  if (!endpoints_.target) return;
  target_.Start("target-watch", kBetweenLooks,
                Polling<TargetWatch>(journal_, endpoints_, target_clock_, shards_, target_facts));
  count_check_.Start("count-check", kCountPeriod,
                     Polling<CountCheck>(journal_, endpoints_, shards_, count_check));
  sweeper_.Start("sweeper", kQuietBeforeSweep, [this](net::Loop& loop) {
    return [this, &loop] {
      return journal_.pending_sweep.any()
                 ? net::RunApart(loop, std::bind_front(&Watches::SweepPending, this))
                 : Status();
    };
  });
  tidier_.Start("tidier", kBetweenLooks, [this](net::Loop& loop) {
    return [this, &loop] { return net::RunApart(loop, std::bind_front(&Watches::Tidy, this)); };
  });
}

void Watches::Stop() {
  const std::array pollers = {&sweeper_, &count_check_, &tidier_, &target_, &source_, &claims_};
  for (net::PeriodicTask* poller : pollers) poller->RequestStop();
  for (net::PeriodicTask* poller : pollers) poller->Stop();
}

Status Watches::SweepPending(net::Loop& loop) {
  PendingSweep& pending_sweep = journal_.pending_sweep;
  const SteadyTime latest = SteadyNow() + kLongestDelay;
  KF_TRY(LookAfresh(loop, latest));
  while (Since(pending_sweep.last_added()) < kQuietBeforeSweep && SteadyNow() < latest) {
    KF_TRY(loop.Sleep(kQuietBeforeSweep));
    KF_TRY(LookAfresh(loop, latest + kLongestDelay));
  }
  const SteadyTime began = SteadyNow();
  const SlotSet slots = pending_sweep.BeginSweep();
  KF_TRY(Sweep(loop, journal_, endpoints_, shards_, slots, on_swept_difference));
  // A scan misses the keys of a slot that moves meanwhile; those slots now wait again.
  KF_TRY(LookAfresh(loop, SteadyNow() + kLongestDelay));
  KF_TRY(pending_sweep.EndSweep());
  log::Info("checked the keys of {} slots against the source in {} ms", slots.count(),
            Since(began).count());
  shards_.changes().Notify();
  return {};
}

Status Watches::Tidy(net::Loop& loop) {
  std::unique_ptr<RedisClient> target;
  const auto keep_existing = [&](KeyList& list) -> Status {
    if (!target) {
      KF_ASSIGN(target, endpoints_.ConnectTarget(loop));
    }
    const FolderRecord record = journal_.folder.record();
    // A name is needed again if the target goes back in time, or the key has changed database.
    if (journal_.pending_sweep.any() || record.swapped_dbs.contains(list.db)) return {};
    const auto db = journal_.selection.TargetDb(list.db);
    if (!db || *db >= record.target_databases) list.keys.clear();
    KF_ASSIGN(list.keys, FilterByExistence(*target, {db.value_or(0), list.keys}, true));
    return {};
  };
  Status trouble =
      journal_.ownership.foreign_keys ? journal_.ownership.foreign_keys->Sync() : Status();
  for (Shard* shard : shards_.active()) {
    ShardState& state = *shard->state;
    const bool short_of_space = shard->ShortOfSpace();
    Status tidied = state.owned_keys.Digest(loop);
    if (tidied.ok() && shard->progress().phase == Progress::Phase::kFollowing) {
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
  const Status looked = net::Retry(loop, net::Backoff(kBetweenAttempts), give_up, [&] {
    Status status = source_.Fresh(loop, give_up);
    if (status.ok() && endpoints_.target) status = target_.Fresh(loop, give_up);
    return status.Is(Code::kNoSpace) ? status.As(Code::kRetry) : status;
  });
  return looked.temporary() ? (Obstacle().ok() ? looked : Obstacle()).As(Code::kTimeout) : looked;
}

Status Watches::CatchUp(net::Loop& loop, SteadyTime give_up, Excused excused) {
  const net::Notifier::Subscription on_progress(shards_.changes(), loop);
  KF_TRY(LookAfresh(loop, give_up));
  // A reload that the look has called for is begun before anything counts as applied.
  KF_TRY(SettleDoubts(loop, shards_, excused, give_up));
  if (target_facts.Get().expiries_unjudged) KF_TRY(LookAfresh(loop, give_up));
  for (;;) {
    KF_TRY(ReachSource(loop, shards_, Upstream::kSource, give_up));
    KF_TRY(SettleDoubts(loop, shards_, excused, give_up));
    if (!journal_.pending_sweep.any()) return {};
    const Status swept = loop.WaitUntil(
        [&] { return !journal_.pending_sweep.any() || !Failure().ok(); }, Until(give_up));
    KF_TRY(Failure());
    if (swept.Is(Code::kTimeout)) return Obstacle().ok() ? swept : Obstacle().As(Code::kTimeout);
    KF_TRY(swept);
  }
}

Status Watches::Recount(net::Loop& loop, SteadyTime give_up) {
  if (!endpoints_.target) return {};
  for (int attempt = 1;; ++attempt) {
    Status counted = count_check_.Fresh(loop, give_up);
    if (counted.Is(Code::kStopped)) return counted;
    // The count check has published why it failed.
    if (!counted.temporary() || attempt == kCountAttempts || SteadyNow() >= give_up) return {};
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
}

Status Watches::KnownDifference() const {
  return journal_.folder.Get([](const FolderRecord& record) -> Status {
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
  add("the data folder cannot be tidied", tidier_.last());
  if (const Status counted = count_check_.last(); !counted.temporary())
    add("keys cannot be counted", counted);
  return troubles;
}

Status Watches::Obstacle() const {
  KF_TRY(first_contact.Get());
  KF_TRY(target_.last());
  KF_TRY(source_.last());
  if (journal_.pending_sweep.any()) {
    const Status stuck = sweeper_.last();
    return Error(Code::kRetry, "checking keys against the source, because {}{}",
                 journal_.pending_sweep.why(),
                 stuck.ok() ? "" : " (held up: " + stuck.message() + ")");
  }
  return {};
}

Status Watches::Failure() const {
  for (const net::PeriodicTask* poller : {&claims_, &source_, &target_, &sweeper_, &tidier_}) {
    Status last = poller->last();
    if (last.Is(Code::kFailed) || last.Is(Code::kDamaged) || last.Is(Code::kUnsupported))
      return last;
  }
  return {};
}

}  // namespace keyferry::migrate

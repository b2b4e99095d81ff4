// Following the stream, and between batches looking after deadlines, doubts and jobs.
#include "migrate/replay/session.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenTends{50};
constexpr Millis kBetweenIdleTends{100};
constexpr Millis kBetweenRepairs{10};
constexpr Millis kAfterFailedRepair{250};
constexpr uint64_t kMany = 256;  // With this many doubts left, the next repair does not wait.
// A repair waits for the replay to reach the source's offset, so it is only tried from close by.
constexpr Millis kCloseBehind{250};

}  // namespace

Status Session::Follow(const Checkpoint& checkpoint) {
  // After a power loss the target can be ahead of the AOF, until the link has fetched that again.
  KF_TRY(WaitForView([&](const aof::View& view) {
    return view.epoch != checkpoint.epoch || view.received >= checkpoint.applied;
  }));
  follower_.emplace(shard_, *target_, abilities_, *applier_, translator_);
  source_.emplace(shard_, *target_, *follower_);
  repairer_.emplace(shard_, *target_, *source_, writer_);
  KF_TRY(follower_->Start(checkpoint));
  // A target that takes no writes is not called well just because there is nothing to send.
  Checkpoint recalled = checkpoint;
  recalled.seen = checkpoint.applied;
  KF_TRY(applier_->Save(recalled));
  KF_TRY(GuardDeadlines());
  SetPhase(Progress::Phase::kFollowing);
  while (!finished_) KF_TRY(FollowOnce());
  return {};
}

Status Session::FollowOnce() {
  if (loop_.stopping())
    return follower_->Drain().ok() ? loop_.Sleep(Millis(0)) : follower_->failure();
  if (mailbox_.HasJob()) {
    KF_TRY(follower_->Drain());
    mailbox_.RunOne(*this);
    KF_TRY(follower_->failure());
    if (finished_) return {};
    KF_TRY(target_->CheckIdle());
  }
  if (mailbox_.frozen()) {
    return loop_.WaitUntil([&] { return !mailbox_.frozen() || mailbox_.HasJob(); }, net::kForever);
  }
  const Millis throttled = shard_.shared.throttle.Delay();
  KF_ASSIGN(const bool advanced, throttled > Millis(0) ? Result(false) : follower_->Advance());
  if (!advanced) {
    KF_TRY(follower_->Drain());
    KF_TRY(target_->CheckIdle());
  }
  const bool asked = mailbox_.Take(Mailbox::kTend);
  if (asked || SteadyNow() >= next_tend_) KF_TRY(Tend());
  if (!shard_.doubts.empty() && SteadyNow() >= next_repair_) KF_TRY(Repair());
  if (advanced) return {};

  Millis pause = kBetweenIdleTends;
  if (!shard_.doubts.empty()) pause = std::min(pause, Until(next_repair_));
  if (throttled > Millis(0)) pause = std::min(pause, throttled);
  const Status waited = loop_.WaitUntil(
      [&] {
        return (throttled <= Millis(0) && follower_->HasNews()) ||
               mailbox_.Raised(Mailbox::kTend) || mailbox_.HasJob();
      },
      pause);
  return waited.Is(Code::kTimeout) ? Status() : waited;
}

Status Session::Tend() {
  const SteadyTime began = SteadyNow();
  next_tend_ = began + kBetweenTends;
  KF_TRY(CheckSignals());
  KF_TRY(NoticeFailover());
  if (shard_.ShortOfSpace()) guard_.SaveSpace();
  if (guard_.HasWork()) {
    KF_TRY(follower_->Drain());
    KF_TRY(GuardDeadlines());
  }
  if (guard_.HasHeldToReview()) {
    KF_TRY(follower_->Drain());
    KF_TRY(shard_.Forgive(guard_.ReviewHeld([&](const KeyList& list) {
      // Only a courtesy: the source deletes them in its own time.
      if (shard_.feed.status().source_offset) source_->Nudge(list).Ignore();
      return Status();
    })));
  }
  if (shard_.doubts.empty()) shard_.SetObstacle({});
  shard_.progress.With([&](Progress& progress) { progress.tended = began; });
  shard_.shared.progress.Notify();
  return {};
}

// Before 7.0 a replica is sent relative expiries, and so ends up with deadlines of its own.
Status Session::NoticeFailover() {
  const auto address = shard_.feed.address();
  const std::string id = shard_.feed.store().view().replication_id;
  if (!address || id.empty()) return {};
  const std::string history = id + " " + address->ToString();
  if (history == history_) return {};
  if (const std::string old = shard_.record().history;
      !old.empty() && old != history && !source_->IsAtLeast({7, 0})) {
    KF_TRY(shard_.Unsettle("the source has failed over to a server that timed its own deadlines"));
  }
  KF_TRY(shard_.shared.folder.Update(
      [&](FolderRecord& record) { record.shards[shard_.index].history = history; }));
  history_ = history;
  return {};
}

Status Session::GuardDeadlines() {
  while (guard_.HasWork()) {
    const Status tended = guard_.Tend();
    KF_TRY(shard_.Forgive(tended));
    if (tended.ok()) break;
  }
  return shard_.FlushJournal();
}

Status Session::Repair() {
  next_repair_ = SteadyNow() + kBetweenRepairs;
  const auto lag = shard_.feed.AgeOf(follower_->sent().offset);
  if (lag ? *lag > kCloseBehind : follower_->HasNews()) return {};
  const auto repaired = repairer_->RepairSome();
  KF_TRY(follower_->failure());
  if (repaired.ok()) {
    shard_.SetObstacle({});
    if (*repaired && shard_.doubts.count() > kMany) next_repair_ = SteadyNow();
    shard_.shared.progress.Notify();
    return {};
  }
  if (!repaired.status().temporary()) {
    // The next start reads the key anew, and needs no new snapshot for that.
    const Status cause = repaired.status().In("repairing keys that are in doubt");
    return cause.Is(Code::kUnsupported) ? cause.As(Code::kFailed) : cause;
  }
  next_repair_ = SteadyNow() + kAfterFailedRepair;
  // A slow moment is no news, but keys that stay in doubt are.
  if (Since(shard_.doubts.oldest().value_or(SteadyNow())) > shard_.shared.options.lag_threshold) {
    shard_.SetObstacle(repaired.status().In("keys in doubt cannot be repaired yet"));
  }
  return target_->CheckIdle();
}

}  // namespace keyferry::migrate

// Getting the target to where the stream starts. Following it is in session_follow.cc.
#include "migrate/replay/session.h"

#include "migrate/replay/snapshot_loader.h"
#include "migrate/replay/wipe.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

using Phase = Checkpoint::Phase;

constexpr Millis kIdleLook{200};

bool HasWholeBase(const aof::View& view) {
  return view.base == aof::BaseState::kComplete || view.base == aof::BaseState::kDropped;
}

}  // namespace

Session::Session(net::Loop& loop, ShardState& shard, Mailbox& mailbox,
                 std::unique_ptr<Servers> target, Abilities abilities)
    : loop_(loop),
      shard_(shard),
      mailbox_(mailbox),
      target_(std::move(target)),
      abilities_(std::move(abilities)),
      writer_(
          abilities_, shard.deadlines,
          [this](Db db, std::string_view key) {
            return shard_.ScratchName(db, key, abilities_.cluster);
          },
          [this](const std::string& what) { return shard_.Skip(what); }),
      guard_(*target_, shard.shared.selection, shard.slots, shard.deadlines, shard.doubts,
             shard.shared.unsettled),
      translator_(loop, shard, abilities_, writer_) {}

Result<std::unique_ptr<Session>> Session::Open(net::Loop& loop, ShardState& shard, Mailbox& mailbox,
                                               Millis timeout) {
  const std::string job = shard.shared.folder.Get(&FolderRecord::job);
  KF_ASSIGN(auto target, shard.shared.ConnectTarget(
                             loop, {.timeout = timeout, .writer = job + "-" + shard.name()}));
  KF_TRY(shard.shared.rivals.LookAtTarget(*target, Rivals::Standing::kRunning));
  KF_TRY(target->MeasureLink());
  KF_ASSIGN(auto abilities, Abilities::Of(*target));
  if (!shard.shared.target_clock.known()) {
    const SteadyTime asked = SteadyNow();
    KF_ASSIGN(const WallTime time, target->AnyMaster().Time());
    shard.shared.target_clock.Set(TargetClock::LeadOf(time, asked));
  }
  std::unique_ptr<Session> session(
      new Session(loop, shard, mailbox, std::move(target), std::move(abilities)));
  if (session->abilities_.cluster) {
    KF_ASSIGN(session->applier_, MakeClusterApplier(*session->target_, shard));
  } else {
    session->applier_ =
        MakeTransactionApplier(*session->target_, session->abilities_, shard.name());
  }
  return session;
}

Status Session::Run() {
  KF_TRY(shard_.FlushJournal());
  KF_ASSIGN(Checkpoint checkpoint, Recall());
  KF_TRY(RemoveScratch());
  for (;;) {
    Result<Checkpoint> next = checkpoint;
    if (checkpoint.phase == Phase::kFollowing) {
      const Status followed = Follow(checkpoint);
      if (followed.ok()) return {};
      next = followed;
    } else {
      next = checkpoint.phase == Phase::kClearing ? Clear() : Load(checkpoint);
    }
    if (!next.ok() && !next.status().Is(Code::kGone)) return next.status();
    if (!next.ok()) {
      log::Info("shard {}: the target needs a new copy: {}", shard_.index, next.status().message());
      // Writes may be in flight, so the new copy starts on a new connection.
      mailbox_.Raise(Mailbox::kReload);
      return Error(Code::kGone, "starting again");
    }
    checkpoint = *next;
  }
}

// What the target holds, as a checkpoint.
Result<Checkpoint> Session::Recall() {
  KF_ASSIGN(const auto found, applier_->Load());
  const ShardRecord record = shard_.record();
  const bool reload = mailbox_.Raised(Mailbox::kReload) || record.must_reload;
  if (reload && shard_.shared.folder.Get(&FolderRecord::flush_pending)) KF_TRY(AwaitFlush());
  if (reload) return Checkpoint();
  if (!found) {
    if (record.has_written) {
      log::Warn("shard {}: {} has lost our checkpoint, so all keys are written again", shard_.index,
                target_->name());
      return Checkpoint();
    }
    SetPhase(Progress::Phase::kLoading);
    KF_TRY(AwaitFlush());
    KF_ASSIGN(const aof::View view,
              WaitForView([](const aof::View& v) { return v.base != aof::BaseState::kNone; }));
    return BeginLoad(view);
  }
  KF_TRY(CheckAgainstFolder(*found));
  return *found;
}

// The stream is replayed from the checkpoint either way, but holds and repairs are not in it.
Status Session::CheckAgainstFolder(const Checkpoint& found) {
  const auto& listed = shard_.inventory.last();
  const bool following = found.phase == Phase::kFollowing;
  for (const StreamPoint applied : {shard_.feed.store().applied().value_or(StreamPoint()),
                                    listed ? listed->applied : StreamPoint()}) {
    if (applied.epoch != found.epoch || (following && found.sent >= applied.offset)) continue;
    return shard_.Unsettle(abilities_.cluster
                               ? shard_.journal_dir() + "/checkpoint is an older copy"
                               : target_->name() + " has lost its last writes");
  }
  if (!following || !listed || listed->applied.epoch != found.epoch ||
      found.seen <= listed->applied.offset) {
    return {};
  }
  return shard_.Unsettle(shard_.journal_dir() + " is older than the target");
}

// --existing flush deletes nothing until every shard has a whole snapshot that the target can take.
Status Session::AwaitFlush() {
  Shared& shared = shard_.shared;
  const auto pending = [&] { return shared.folder.Get(&FolderRecord::flush_pending); };
  const net::Notifier::Subscription on_progress(shared.progress, loop_);
  for (Epoch rehearsed = Epoch::kNone; pending();) {
    if (rehearsed == Epoch::kNone || rehearsed != shard_.feed.store().view().epoch) {
      shared.rehearsed.With([&](auto& ready) { ready.erase(shard_.index); });
      KF_ASSIGN(const aof::View view,
                WaitForView([](const aof::View& v) { return v.base != aof::BaseState::kNone; }));
      KF_TRY(RehearseSnapshot(shard_, *target_, abilities_, view));
      KF_TRY(WaitForView(
          [&](const aof::View& v) { return v.epoch != view.epoch || HasWholeBase(v); }));
      rehearsed = view.epoch;
      continue;
    }
    shared.rehearsed.With([&](auto& ready) { ready.insert(shard_.index); });
    KF_TRY(FlushIfAllAreReady());
    const Status waited = loop_.WaitUntil([&] { return !pending(); }, kIdleLook);
    if (!waited.Is(Code::kTimeout)) KF_TRY(waited);
  }
  return {};
}

Status Session::FlushIfAllAreReady() {
  Shared& shared = shard_.shared;
  const std::unique_lock flushing(shared.flushing, std::try_to_lock);
  const FolderRecord folder = shared.folder.record();
  if (!flushing || !folder.flush_pending) return {};
  const std::set<size_t> ready = shared.rehearsed.Get();
  for (size_t i = 0; i < folder.shards.size(); ++i) {
    if (folder.shards[i].slots.any() && !ready.contains(i)) return {};
  }
  KF_TRY(shared.rivals.LookAtTarget(*target_, Rivals::Standing::kStarting));
  const bool whole = !shared.selection.shares_target();
  KF_TRY(shared.folder.Update([&](FolderRecord& record) { record.own_flushes += whole ? 1 : 0; }));
  KF_TRY(FlushExistingKeys(shared, *target_));
  KF_TRY(shared.ownership.NoteCounted(false));
  shard_.deadlines.NoteLate();
  KF_TRY(shared.folder.Update([](FolderRecord& record) { record.flush_pending = false; }));
  shared.progress.Notify();
  return {};
}

Result<Checkpoint> Session::Clear() {
  SetPhase(Progress::Phase::kLoading);
  KF_TRY(shard_.SetApplied(std::nullopt));
  KF_TRY(applier_->Save(Checkpoint()));
  mailbox_.Take(Mailbox::kReload);
  KF_TRY(shard_.shared.folder.Update(
      [&](FolderRecord& record) { record.shards[shard_.index].must_reload = false; }));
  shard_.SetObstacle({});
  // Nothing will build on the old keys, so they need no guard, and the snapshot may need the space.
  KF_TRY(shard_.deadlines.real().Clear());
  // The old keys stay on the target until their replacement is here, and known to fit it.
  KF_ASSIGN(aof::View view, WaitForView(HasWholeBase));
  if (view.base == aof::BaseState::kDropped || view.first > view.base_offset) {
    log::Warn("shard {}: the AOF no longer reaches back far enough; asking for a full sync",
              shard_.index);
    shard_.feed.Resync(view.epoch);
    KF_ASSIGN(view, WaitForView([old = view.epoch](const aof::View& v) {
                return v.epoch != old && HasWholeBase(v);
              }));
  }
  KF_TRY(RehearseSnapshot(shard_, *target_, abilities_, view));
  KF_TRY(WipeOwnedKeys(shard_, *target_, abilities_, std::nullopt, std::nullopt));
  KF_TRY(shard_.deadlines.Clear());
  KF_TRY(shard_.doubts.Clear());
  shard_.deadlines.NoteLate();
  return BeginLoad(view);
}

Result<Checkpoint> Session::BeginLoad(const aof::View& view) {
  const Checkpoint checkpoint{
      .phase = Phase::kLoading, .epoch = view.epoch, .base_seq = view.base_seq};
  KF_TRY(applier_->Save(checkpoint));
  return checkpoint;
}

Result<Checkpoint> Session::Load(const Checkpoint& checkpoint) {
  SetPhase(Progress::Phase::kLoading);
  KF_TRY(shard_.SetApplied(std::nullopt));
  KF_TRY(shard_.shared.folder.Update([&](FolderRecord& record) {
    record.shards[shard_.index].has_written = true;
    record.shards[shard_.index].history.clear();
  }));
  SnapshotLoader loader(shard_, *target_, abilities_, *applier_, writer_, translator_.scripts());
  const auto run = [&] {
    shard_.SetObstacle({});
    const Throttle& throttle = shard_.shared.throttle;
    do {
      KF_TRY(loop_.Sleep(std::clamp(throttle.Delay(), Millis(0), kIdleLook)));
      KF_TRY(CheckSignals());
      KF_TRY(GuardDeadlines());
    } while (throttle.Delay() > Millis(0));
    return Status();
  };
  KF_TRY(loader.Load(checkpoint, {[&] { return guard_.HasWork() || loop_.stopping(); }, run}));

  const auto is_ours = [&](const aof::View& view) {
    return view.epoch == checkpoint.epoch && view.base_seq == checkpoint.base_seq;
  };
  KF_ASSIGN(const aof::View view,
            WaitForView([&](const aof::View& v) { return !is_ours(v) || HasWholeBase(v); }));
  if (!is_ours(view)) return Error(Code::kGone, "the snapshot was replaced while it was loaded");
  const Checkpoint loaded{.phase = Phase::kFollowing,
                          .epoch = view.epoch,
                          .seen = view.base_offset,
                          .applied = view.base_offset,
                          .sent = view.base_offset};
  KF_TRY(applier_->Save(loaded));
  log::Info("shard {}: the snapshot is on the target ({} keys)", shard_.index,
            shard_.progress.Get().loaded_keys);
  return loaded;
}

Result<aof::View> Session::WaitForView(const std::function<bool(const aof::View&)>& wanted) {
  for (aof::View view;;) {
    const Status waited = loop_.WaitUntil(
        [&] {
          view = shard_.feed.store().view();
          return wanted(view);
        },
        kIdleLook);
    if (waited.ok()) return view;
    if (!waited.Is(Code::kTimeout)) return waited;
    KF_TRY(target_->CheckIdle());
  }
}

Status Session::CheckSignals() {
  if (mailbox_.Take(Mailbox::kNewSlots)) shard_.slots = shard_.record().slots;
  if (mailbox_.Take(Mailbox::kReconnect)) return Error(Code::kRetry, "the target has moved");
  if (mailbox_.Raised(Mailbox::kReload)) return Error(Code::kGone, "it has been flushed");
  return {};
}

Status Session::RemoveScratch() {
  const ShardRecord record = shard_.record();
  if (record.scratch_key.empty()) return {};
  Requests requests(record.scratch_db);
  requests.Add(target_->Route(record.scratch_key), {"UNLINK", record.scratch_key});
  return target_->Run(requests);
}

Status Session::RemoveBookkeeping() {
  KF_TRY(RemoveScratch());
  return applier_->Forget();
}

void Session::SetPhase(Progress::Phase phase) {
  shard_.progress.With([&](Progress& progress) { progress.phase = phase; });
  shard_.shared.progress.Notify();
}

}  // namespace keyferry::migrate

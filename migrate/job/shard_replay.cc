#include "migrate/job/shard_replay.h"

#include "core/base/crc64.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/crew.h"
#include "core/net/retry.h"
#include "migrate/apply/batch_builder.h"
#include "migrate/apply/expiry/expiry_guard.h"
#include "migrate/apply/snapshot_loader.h"
#include "migrate/apply/stream_applier.h"
#include "migrate/apply/target_writer.h"
#include "migrate/handover/consumer_groups.h"
#include "migrate/reconcile/key_repairer.h"

namespace keyferry::migrate {
namespace {

using Phase = Checkpoint::Phase;

constexpr Millis kIdleLook{200};

bool HasWholeBase(const aof::View& view) {
  return view.base == aof::BaseState::kComplete || view.base == aof::BaseState::kDropped;
}

constexpr Millis kCronPeriod{50};
constexpr Millis kIdleCronPeriod{100};
constexpr Millis kCronPeriodOfDoze = std::chrono::seconds(8);
constexpr Millis kBetweenRepairs{10};
// Estimates are close, and the source pays less for correcting many at a time.
constexpr Millis kBetweenCorrections{200};
constexpr Millis kAfterFailedRepair{250};
constexpr uint64_t kMany = 256;  // With this many doubts left, the next repair does not wait.
// A repair waits for the replay to reach the source's offset, so it is only tried from close by.
constexpr Millis kCloseBehind{250};

constexpr Millis kTimeoutAtStop = std::chrono::seconds(2);
constexpr Millis kLongestPause = std::chrono::seconds(1);
constexpr Millis kScanOffsetTimeout{700};

// Lasts for one connection to the target.
class ShardReplay {
 public:
  ShardReplay(net::Loop& loop, Shard& shard, const ReplayDependencies& dependencies,
              TargetWriter& writer);

  // Returns an error, or success after a FinishRequest.
  Status Run();

 private:
  Result<Checkpoint> Recall();
  Status CheckAgainstFolder(const Checkpoint& found);
  Status AwaitFlush();
  Result<Checkpoint> Clear();
  Result<Checkpoint> BeginLoad(const aof::View& view);
  Result<Checkpoint> Load(const Checkpoint& checkpoint);
  Result<aof::View> WaitForView(const std::function<bool(const aof::View&)>& wanted);
  Status CheckSignals();
  void SetPhase(Progress::Phase phase);

  Status Follow(const Checkpoint& checkpoint);
  Status FollowOnce();
  Status RunCron();
  Status NoticeFailover();
  // Holds the deadlines that are coming due.
  Status GuardDeadlines();
  Status Repair();

  // Requests are served only while the stream is followed, and with nothing in flight.
  Status Serve(CountKeysRequest& request);
  Status Serve(ExplainShortfallRequest& request);
  Status Serve(CheckKeysRequest& request);
  Status Serve(CopyFunctionsRequest&) { return source_.CopyFunctions(); }
  Status Serve(ReviewHeldRequest&);
  Status Serve(CopyEntriesReadRequest& request);
  Status Serve(ReleaseDeadlinesRequest& request);
  Status Serve(FinishRequest&);
  Status RepairAll(SteadyTime give_up);

  net::Loop& loop_;
  const Shard& pipeline_;
  ShardState& shard_;
  link::Feed& feed_;
  RequestQueue& requests_;
  const ReplayDependencies& with_;
  TargetWriter& writer_;
  RedisClient& target_;
  KeyWriter key_writer_;
  ExpiryGuard guard_;
  BatchBuilder builder_;
  StreamApplier stream_;
  SourceReader source_;
  LargeKeyReader large_keys_;
  KeyRepairer repairer_;
  std::string history_;
  SteadyTime next_cron_;
  SteadyTime next_repair_;
  Status cron_failure_;  // Within a long read, which may take it for its own.
  bool finished_ = false;
};

ExpiryGuard GuardFor(ShardState& shard, RedisClient& target) {
  return {target,       shard.journal.selection,    shard.slots, shard.deadlines,
          shard.doubts, shard.journal.pending_sweep};
}

ShardReplay::ShardReplay(net::Loop& loop, Shard& shard, const ReplayDependencies& dependencies,
                         TargetWriter& writer)
    : loop_(loop),
      pipeline_(shard),
      shard_(*shard.state),
      feed_(*shard.feed),
      requests_(shard.requests),
      with_(dependencies),
      writer_(writer),
      target_(*writer.client),
      key_writer_(
          writer.capabilities, shard_.deadlines,
          [this](Db db, std::string_view key) {
            return shard_.ScratchName(db, key, target_.cluster());
          },
          [this](const std::string& what) { return shard_.Skip(what); }),
      guard_(GuardFor(shard_, target_)),
      builder_(loop, shard_, writer.capabilities, with_.endpoints, with_.rivals),
      stream_(shard_, writer, builder_, with_.throttle),
      source_(shard_, target_, stream_, {[this] { return feed_.address(); }, feed_}),
      large_keys_(shard_, stream_, source_, &feed_, [this] { return cron_failure_ = RunCron(); }),
      repairer_(shard_, target_, source_, large_keys_, key_writer_) {}

// Looks for rivals, and reads the clock if nobody has yet.
Status GreetTarget(RedisClient& target, const ReplayDependencies& with) {
  KF_TRY(with.rivals.LookAtTarget(target, Rivals::Standing::kRunning));
  if (with.target_clock.known()) return {};
  const SteadyTime asked = SteadyNow();
  KF_ASSIGN(const WallTime time, target.AnyMaster().Time());
  with.target_clock.Set(TargetClock::LeadOf(time, asked));
  return {};
}

Status ShardReplay::Run() {
  KF_TRY(GreetTarget(target_, with_));
  KF_TRY(shard_.FlushJournal());
  KF_ASSIGN(Checkpoint checkpoint, Recall());
  KF_TRY(writer_.RemoveScratchKey(shard_));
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
      requests_.Raise(RequestQueue::kReload);
      return Error(Code::kGone, "starting again");
    }
    checkpoint = *next;
  }
}

// What the target holds, as a checkpoint.
Result<Checkpoint> ShardReplay::Recall() {
  KF_ASSIGN(const auto found, writer_.applier->Load());
  const ShardRecord record = shard_.record();
  const bool reload = requests_.Raised(RequestQueue::kReload) || record.must_reload;
  if (reload && shard_.journal.folder.Get(&FolderRecord::flush_pending)) KF_TRY(AwaitFlush());
  if (reload) return Checkpoint();
  if (!found) {
    if (record.has_written) {
      log::Warn("shard {}: {} has lost our checkpoint, so all keys are written again", shard_.index,
                target_.name());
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
Status ShardReplay::CheckAgainstFolder(const Checkpoint& found) {
  const auto& listed = shard_.inventory.last();
  const bool following = found.phase == Phase::kFollowing;
  for (const StreamPoint applied :
       {shard_.store.applied().value_or(StreamPoint()), listed ? listed->applied : StreamPoint()}) {
    if (applied.epoch != found.epoch || (following && found.sent >= applied.offset)) continue;
    return shard_.RequestSweep(writer_.capabilities.cluster
                                   ? shard_.journal_dir() + "/checkpoint is an older copy"
                                   : target_.name() + " has lost its last writes");
  }
  if (!following || !listed || listed->applied.epoch != found.epoch ||
      found.seen <= listed->applied.offset) {
    return {};
  }
  return shard_.RequestSweep(shard_.journal_dir() + " is older than the target");
}

// --existing flush deletes nothing until every shard has a whole snapshot that the target can take.
Status ShardReplay::AwaitFlush() {
  const auto pending = [&] { return shard_.journal.folder.Get(&FolderRecord::flush_pending); };
  const net::Notifier::Subscription on_progress(shard_.changes, loop_);
  for (Epoch rehearsed = Epoch::kNone; pending();) {
    if (rehearsed == Epoch::kNone || rehearsed != shard_.store.view().epoch) {
      with_.flush_gate.SetReady(shard_.index, false);
      KF_ASSIGN(const aof::View view,
                WaitForView([](const aof::View& v) { return v.base != aof::BaseState::kNone; }));
      KF_TRY(RehearseSnapshot(shard_, target_, writer_.capabilities, view));
      KF_TRY(WaitForView(
          [&](const aof::View& v) { return v.epoch != view.epoch || HasWholeBase(v); }));
      rehearsed = view.epoch;
      continue;
    }
    with_.flush_gate.SetReady(shard_.index, true);
    KF_TRY(with_.flush_gate.FlushIfAllAreReady(shard_, target_));
    const Status waited = loop_.WaitUntil([&] { return !pending(); }, kIdleLook);
    if (!waited.Is(Code::kTimeout)) KF_TRY(waited);
  }
  return {};
}

Result<Checkpoint> ShardReplay::Clear() {
  SetPhase(Progress::Phase::kLoading);
  KF_TRY(shard_.SetApplied(std::nullopt));
  KF_TRY(writer_.applier->Save(Checkpoint()));
  requests_.Take(RequestQueue::kReload);
  KF_TRY(shard_.journal.folder.Update(
      [&](FolderRecord& record) { record.shards[shard_.index].must_reload = false; }));
  shard_.SetObstacle({});
  // Nothing will build on the old keys, so they need no guard, and the snapshot may need the space.
  KF_TRY(shard_.deadlines.real().Clear());
  // The old keys stay on the target until their replacement is here, and known to fit it.
  KF_ASSIGN(aof::View view, WaitForView(HasWholeBase));
  if (view.base == aof::BaseState::kDropped || view.first > view.base_offset) {
    log::Warn("shard {}: the AOF no longer reaches back far enough; asking for a full sync",
              shard_.index);
    feed_.Resync(view.epoch);
    KF_ASSIGN(view, WaitForView([old = view.epoch](const aof::View& v) {
                return v.epoch != old && HasWholeBase(v);
              }));
  }
  KF_TRY(RehearseSnapshot(shard_, target_, writer_.capabilities, view));
  KF_TRY(WipeOwnedKeys(shard_, target_, writer_.capabilities, std::nullopt, std::nullopt));
  KF_TRY(shard_.deadlines.Clear());
  KF_TRY(shard_.doubts.Clear());
  shard_.deadlines.NoteLate();
  return BeginLoad(view);
}

Result<Checkpoint> ShardReplay::BeginLoad(const aof::View& view) {
  const Checkpoint checkpoint{
      .phase = Phase::kLoading, .epoch = view.epoch, .base_seq = view.base_seq};
  KF_TRY(writer_.applier->Save(checkpoint));
  return checkpoint;
}

Result<Checkpoint> ShardReplay::Load(const Checkpoint& checkpoint) {
  SetPhase(Progress::Phase::kLoading);
  KF_TRY(shard_.SetApplied(std::nullopt));
  KF_TRY(shard_.journal.folder.Update([&](FolderRecord& record) {
    record.shards[shard_.index].has_written = true;
    record.shards[shard_.index].history.clear();
  }));
  SnapshotLoader loader(shard_, writer_, key_writer_, builder_.scripts(), with_.throttle);
  const auto run = [&] {
    shard_.SetObstacle({});
    net::Crew::RouseCurrent();
    const Throttle& throttle = with_.throttle;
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
  KF_TRY(writer_.applier->Save(loaded));
  log::Info("shard {}: the snapshot is on the target ({} keys)", shard_.index,
            shard_.progress.Get().loaded_keys);
  return loaded;
}

Result<aof::View> ShardReplay::WaitForView(const std::function<bool(const aof::View&)>& wanted) {
  for (aof::View view;;) {
    const Status waited = loop_.WaitUntil(
        [&] {
          view = shard_.store.view();
          return wanted(view);
        },
        kIdleLook);
    if (waited.ok()) return view;
    if (!waited.Is(Code::kTimeout)) return waited;
    KF_TRY(target_.CheckIdle());
  }
}

Status ShardReplay::CheckSignals() {
  if (requests_.Take(RequestQueue::kNewSlots)) shard_.slots = shard_.record().slots;
  if (requests_.Take(RequestQueue::kReconnect)) return Error(Code::kRetry, "the target has moved");
  if (requests_.Raised(RequestQueue::kReload)) return Error(Code::kGone, "it has been flushed");
  return {};
}

void ShardReplay::SetPhase(Progress::Phase phase) {
  shard_.progress.With([&](Progress& progress) { progress.phase = phase; });
  shard_.changes.Notify();
}

Status ShardReplay::Follow(const Checkpoint& checkpoint) {
  // After a power loss the target can be ahead of the AOF, until the link has fetched that again.
  KF_TRY(WaitForView([&](const aof::View& view) {
    return view.epoch != checkpoint.epoch || view.received >= checkpoint.applied;
  }));
  // First, so that the keys which have expired meanwhile are known by name when the last batch is
  // recalled. Otherwise all that it built from other keys would be in doubt.
  KF_TRY(GuardDeadlines());
  KF_TRY(stream_.Start(checkpoint));
  // A target that takes no writes is not called well just because there is nothing to send.
  Checkpoint recalled = checkpoint;
  recalled.seen = checkpoint.applied;
  KF_TRY(writer_.applier->Save(recalled));
  KF_TRY(GuardDeadlines());
  SetPhase(Progress::Phase::kFollowing);
  while (!finished_) KF_TRY(FollowOnce());
  return {};
}

Status ShardReplay::FollowOnce() {
  KF_TRY(cron_failure_);
  if (loop_.stopping()) return stream_.Drain().ok() ? loop_.Sleep(Millis(0)) : stream_.failure();
  if (requests_.HasRequest()) {
    KF_TRY(stream_.Drain());
    const Status served = requests_.ServeOne(loop_, [this](ShardRequest request) {
      return std::visit([this](auto* each) { return Serve(*each); }, request);
    });
    if (finished_) return {};
    KF_TRY(served);
    KF_TRY(stream_.failure());
    KF_TRY(target_.CheckIdle());
  }
  if (requests_.frozen()) {
    return loop_.WaitUntil([&] { return !requests_.frozen() || requests_.HasRequest(); },
                           net::kForever);
  }
  const Millis throttled = with_.throttle.Delay();
  KF_ASSIGN(const bool advanced, throttled > Millis(0) ? Result(false) : stream_.Advance());
  if (!advanced) {
    KF_TRY(stream_.Drain());
    KF_TRY(target_.CheckIdle());
  }
  const bool asked = requests_.Take(RequestQueue::kRunCron);
  if (asked || SteadyNow() >= next_cron_) KF_TRY(RunCron());
  if (asked) next_repair_ = {};
  if (!shard_.doubts.empty() && SteadyNow() >= next_repair_) KF_TRY(Repair());
  if (!shard_.doubts.empty()) net::Crew::RouseCurrent();
  if (advanced || shard_.deadlines.rushing()) return {};

  Millis pause = kIdleCronPeriod;
  if (!shard_.doubts.empty()) pause = std::min(pause, Until(next_repair_));
  if (throttled > Millis(0)) pause = std::min(pause, throttled);
  const auto has_work = [&] {
    return (throttled <= Millis(0) && stream_.HasNews()) ||
           requests_.Raised(RequestQueue::kRunCron) || requests_.HasRequest();
  };
  const bool dozes =
      net::Crew::CurrentDozes() && throttled <= Millis(0) &&
      !shard_.deadlines.real().HasDue(shard_.deadlines.horizon() + 2 * kCronPeriodOfDoze);
  const auto set_dozing = [&](bool dozing) {
    shard_.progress.With([&](Progress& progress) { progress.dozing = dozing; });
  };
  if (dozes) set_dozing(true);
  const Status waited = dozes ? net::Crew::Rest(loop_, has_work, pause, kCronPeriodOfDoze)
                              : loop_.WaitUntil(has_work, pause);
  if (dozes) {
    const Status cron_ran = loop_.stopping() ? Status() : RunCron();
    set_dozing(false);
    KF_TRY(cron_ran);
  }
  return waited.Is(Code::kTimeout) ? Status() : waited;
}

Status ShardReplay::RunCron() {
  const SteadyTime began = SteadyNow();
  next_cron_ = began + kCronPeriod;
  KF_TRY(CheckSignals());
  KF_TRY(NoticeFailover());
  if (pipeline_.ShortOfSpace()) guard_.SaveSpace();
  if (guard_.HasWork()) {
    KF_TRY(stream_.Drain());
    KF_TRY(GuardDeadlines());
  }
  if (guard_.HasHeldToReview()) {
    KF_TRY(stream_.Drain());
    KF_TRY(shard_.RecoverJournal(guard_.ReviewHeld([&](const KeyList& list) {
      // Only a courtesy: the source deletes them in its own time.
      if (feed_.status().source_offset) source_.TouchExpired(list).Ignore();
      return Status();
    })));
  }
  if (shard_.doubts.empty()) shard_.SetObstacle({});
  shard_.DescribeDoubts();
  if (shard_.deadlines.rushing()) next_cron_ = began;
  shard_.progress.With([&](Progress& progress) { progress.cron_ran = began; });
  shard_.changes.Notify();
  return {};
}

// Before 7.0 a replica is sent relative expiries, and so ends up with deadlines of its own.
Status ShardReplay::NoticeFailover() {
  const auto address = feed_.address();
  const std::string id = shard_.store.view().replication_id;
  if (!address || id.empty()) return {};
  const std::string history = id + " " + address->ToString();
  if (history == history_) return {};
  if (const std::string old = shard_.record().history;
      !old.empty() && old != history && !source_.IsAtLeast({7, 0})) {
    KF_TRY(
        shard_.RequestSweep("the source has failed over to a server that timed its own deadlines"));
  }
  KF_TRY(shard_.journal.folder.Update(
      [&](FolderRecord& record) { record.shards[shard_.index].history = history; }));
  history_ = history;
  return {};
}

Status ShardReplay::GuardDeadlines() {
  while (guard_.HasWork()) {
    const Status cron_ran = guard_.RunCron();
    KF_TRY(shard_.RecoverJournal(cron_ran));
    if (cron_ran.ok()) break;
  }
  return shard_.FlushJournal();
}

Status ShardReplay::Repair() {
  next_repair_ = SteadyNow() + (shard_.doubts.any_of_value()
                                    ? kBetweenRepairs
                                    : std::min(kBetweenCorrections, with_.lag_threshold / 4));
  const auto lag = feed_.AgeOf(stream_.sent().offset);
  if (lag ? *lag > kCloseBehind : stream_.HasNews()) return {};
  const auto repaired = repairer_.RepairSome();
  KF_TRY(stream_.failure());
  shard_.repairs_fail = !repaired.ok();
  if (repaired.ok()) {
    shard_.SetObstacle({});
    if (*repaired && shard_.doubts.count() - shard_.doubts.bulky() > kMany)
      next_repair_ = SteadyNow();
    shard_.changes.Notify();
    return {};
  }
  if (!repaired.status().temporary() && !repaired.status().Is(Code::kNoSpace)) {
    // The next start reads the key anew, and needs no new snapshot for that.
    const Status cause = repaired.status().In("repairing keys that are in doubt");
    return cause.Is(Code::kUnsupported) ? cause.As(Code::kFailed) : cause;
  }
  next_repair_ = SteadyNow() + kAfterFailedRepair;
  // A slow moment is no news, but keys that stay in doubt are.
  if (Since(shard_.doubts.oldest().value_or(SteadyNow())) > with_.lag_threshold) {
    shard_.SetObstacle(repaired.status().In("keys in doubt cannot be repaired yet"));
  }
  return target_.CheckIdle();
}

Status ShardReplay::Serve(CountKeysRequest& request) {
  // A scan's offsets stand for no one moment.
  std::optional<StreamPoint> before;
  if (with_.scans) {
    KF_ASSIGN(before, feed_.ReadSourceOffset(loop_, kScanOffsetTimeout));
  }
  KF_ASSIGN(request.counts, source_.CountKeys());
  request.reached = stream_.sent();
  request.exact = !before || *before == request.reached;
  for (const auto& [db, count] : request.counts) {
    const auto mapped = shard_.journal.selection.TargetDb(db);
    if (mapped && *mapped < writer_.capabilities.databases) KF_TRY(shard_.UseDb(db));
  }
  if (request.then != CountKeysRequest::Then::kNothing) KF_TRY(GuardDeadlines());
  if (request.then == CountKeysRequest::Then::kRepairAll) KF_TRY(RepairAll(request.give_up));
  request.checkpoint_db = writer_.applier->checkpoint_db();
  request.in_doubt = shard_.doubts.any_of_value();
  return {};
}

Status ShardReplay::RepairAll(SteadyTime give_up) {
  while (!shard_.doubts.empty()) {
    if (SteadyNow() > give_up) {
      shard_.DescribeDoubts();
      return {Code::kTimeout, shard_.progress.Get().DescribeDoubts(shard_.index)};
    }
    KF_ASSIGN(const bool repaired, repairer_.RepairSome());
    if (!repaired) KF_TRY(loop_.Sleep(kBetweenRepairs));
    KF_TRY(GuardDeadlines());
  }
  return {};
}

Status ShardReplay::Serve(ExplainShortfallRequest& request) {
  request.overdue = shard_.deadlines.Overdue();
  KF_ASSIGN(request.bookkeeping, source_.CountBookkeeping(request.counts));
  return {};
}

Status ShardReplay::Serve(CheckKeysRequest& request) {
  KF_TRY(GuardDeadlines());
  // Any key would pass for one of those, and be repaired without a word.
  if (shard_.doubts.spilled()) return Error(Code::kRetry, "many keys are in doubt");
  return repairer_.Check(request);
}

Status ShardReplay::Serve(ReviewHeldRequest&) {
  return guard_.ReviewAllHeld([&](const KeyList& list) { return source_.TouchExpired(list); });
}

Status ShardReplay::Serve(CopyEntriesReadRequest& request) {
  for (const KeyList& streams : request.streams) {
    const auto target_db = shard_.journal.selection.TargetDb(streams.db);
    if (!target_db) continue;
    KF_ASSIGN(RedisClient * source, source_.Connection());
    KF_TRY(CopyEntriesRead(*source, streams, target_, *target_db));
  }
  return {};
}

Status ShardReplay::Serve(ReleaseDeadlinesRequest& request) {
  KF_ASSIGN(request.counts, guard_.Release(ExpiryGuard::Which::kAll));
  return {};
}

Status ShardReplay::Serve(FinishRequest&) {
  finished_ = true;
  return writer_.RemoveBookkeeping(shard_);
}

// The AOF keeps what the operator may have removed from the source since. So meeting again what
// stopped the last run calls for a new snapshot, which is rehearsed before anything is deleted.
Status StopOrCopyAfresh(const Shard& pipeline, const Status& cause) {
  ShardState& shard = *pipeline.state;
  const Epoch epoch = shard.store.view().epoch;
  const std::string stop =
      fmt::format("{:016x}", Crc64(cause.message(), static_cast<uint64_t>(epoch)));
  if (shard.record().stopped_on == stop) {
    log::Warn(
        "shard {}: the last run stopped here too ({}); taking a new snapshot, in case the "
        "cause is gone",
        shard.index, Split(cause.message(), ';').front());
    pipeline.feed->Resync(epoch);
    return cause.As(Code::kGone);
  }
  const Status recorded = shard.journal.folder.Update(
      [&](FolderRecord& record) { record.shards[shard.index].stopped_on = stop; });
  if (!recorded.ok()) log::Warn("{}", recorded.message());
  return cause.As(Code::kFailed);
}

Status ReplayUntilFailure(net::Loop& loop, Shard& shard, const ReplayDependencies& dependencies) {
  ShardState& state = *shard.state;
  const auto replay_once = [&]() -> Status {
    shard.requests.Take(RequestQueue::kReconnect);
    KF_ASSIGN(const auto writer, TargetWriter::Connect(loop, dependencies.endpoints, state));
    return ShardReplay(loop, shard, dependencies, *writer).Run();
  };
  for (net::Backoff backoff(Millis(20), kLongestPause);;) {
    const SteadyTime began = SteadyNow();
    Status ended = replay_once();
    if (ended.Is(Code::kUnsupported)) ended = StopOrCopyAfresh(shard, ended);
    if (!ended.temporary() && !ended.Is(Code::kGone) && !ended.Is(Code::kNoSpace)) return ended;
    state.progress.With([](Progress& progress) { progress.phase = Progress::Phase::kConnecting; });
    if (!ended.Is(Code::kGone)) state.SetObstacle(ended);
    if (Since(began) > kLongestPause) backoff.Reset();
    KF_TRY(loop.Sleep(backoff.Next()));
  }
}

Status ReleaseLiveDeadlines(net::Loop& loop, ShardState& shard,
                            const ReplayDependencies& dependencies) {
  // A shard that has left the cluster no longer answers for any key.
  if (shard.record().slots.none() || shard.deadlines.held().empty()) return shard.FlushJournal();
  loop.Resume();
  KF_ASSIGN(const auto writer,
            TargetWriter::Connect(loop, dependencies.endpoints, shard, kTimeoutAtStop));
  KF_TRY(GreetTarget(*writer->client, dependencies));
  KF_TRY(GuardFor(shard, *writer->client).Release(ExpiryGuard::Which::kLive));
  return shard.FlushJournal();
}

}  // namespace

void RunReplay(net::Loop& loop, Shard& shard, const ReplayDependencies& dependencies) {
  ShardState& state = *shard.state;
  const net::Notifier::Subscription on_data(state.store.changes(), loop);
  const net::Notifier::Subscription on_request(shard.requests.changes(), loop);
  const Status ended = ReplayUntilFailure(loop, shard, dependencies);
  if (ended.ok()) return;
  if (!ended.Is(Code::kStopped)) {
    state.progress.With([&](Progress& progress) {
      progress.phase = Progress::Phase::kFailed;
      progress.obstacle = ended;
    });
    state.changes.Notify();
  } else if (const Status released = ReleaseLiveDeadlines(loop, state, dependencies);
             !released.ok()) {
    log::Warn("shard {}: some deadlines stay held ({}); resume, or run `keyferry release`",
              shard.index, released.message());
  }
}

}  // namespace keyferry::migrate

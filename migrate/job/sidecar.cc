#include "migrate/job/sidecar.h"

#include <atomic>

#include "core/net/crew.h"
#include "migrate/handover/shard_cutover.h"
#include "migrate/import/import.h"
#include "migrate/job/reporter.h"
#include "migrate/job/shard_replay.h"
#include "migrate/preflight/admission.h"
#include "migrate/reconcile/verify.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenLooks{200};
constexpr Millis kBetweenSamples = std::chrono::seconds(1);
constexpr Millis kLetGoTimeout = std::chrono::seconds(10);
constexpr Millis kVerifyTimeout = std::chrono::seconds(60);

}  // namespace

struct Sidecar::Parts {
  Parts(io::FileSystem& files, config::Options given, SnapshotTurns& snapshot_turns,
        std::optional<LaterLeg> leg)
      : options(std::move(given)),
        later(std::move(leg)),
        turns(snapshot_turns),
        journal(files, options) {
    journal.ownership.inherited = later.has_value();
    if (later) watches.on_swept_difference = later->on_swept_difference;
  }

  Status Supervise(net::Loop& loop);
  Status LoadFile(net::Loop& loop);
  Status AwaitStart(net::Loop& caller, SteadyTime give_up);
  Status NeedTarget(std::string_view job) const;
  Result<Findings> VerifyAndRecord(net::Loop& loop, const config::VerifyOptions& verify,
                                   const VerifyObserver& observer);

  const config::Options options;
  const std::optional<LaterLeg> later;
  SnapshotTurns& turns;
  Journal journal;
  const Endpoints endpoints{options, journal.folder};
  Rivals rivals{journal, options.selection};
  FlushGate flush_gate{rivals};
  Throttle throttle{options.rate};
  TargetClock target_clock;
  const ReplayDependencies for_replay{endpoints,
                                      rivals,
                                      flush_gate,
                                      throttle,
                                      target_clock,
                                      options.lag_threshold,
                                      options.link.mode == config::Mode::kScan};
  Shards shards{
      options,   journal,
      endpoints, target_clock,
      turns,     [this](net::Loop& loop, Shard& shard) { RunReplay(loop, shard, for_replay); }};
  Watches watches{options, journal, endpoints, rivals, target_clock, shards};
  Reporter reporter{options, journal, endpoints, rivals, throttle, shards, watches};
  net::Notifier changes;
  std::atomic<bool> started = false;
  std::atomic<bool> stopped = false;
  std::atomic<bool> cutting_over = false;
  std::atomic<bool> cut_over = false;
  Guarded<Status> failure;
  std::atomic<uint64_t> differences_seen = 0;  // By any verify of this process.
  Guarded<std::optional<Report>> file_report;
};

Status Sidecar::Parts::Supervise(net::Loop& loop) {
  const net::Notifier::Subscription on_change(changes, loop);
  KF_TRY(net::RunApart(loop, [this](net::Loop& own) {
    return Admit(own, options, journal, endpoints, rivals, shards, watches);
  }));
  shards.StartLinks();
  if (later) {
    KF_TRY(net::RunApart(loop, [this](net::Loop& own) {
      return later->begin(own, {options, journal, endpoints, shards, watches});
    }));
  }
  KF_TRY(watches.Claim(loop));
  shards.StartReplay();
  watches.Start();
  started = true;
  changes.Notify();
  for (SteadyTime sampled;;) {
    Status waited = net::Crew::Rest(
        loop, [&] { return cut_over.load(); }, kBetweenLooks);
    if (!waited.Is(Code::kTimeout)) return waited;
    KF_TRY(watches.Failure());
    for (Shard* shard : shards.active()) KF_TRY(shard->Failure());
    if (Since(sampled) < kBetweenSamples) continue;
    sampled = SteadyNow();
    reporter.Sample();
  }
}

Status Sidecar::Parts::LoadFile(net::Loop& loop) {
  KF_TRY(import::Load(loop, options, throttle,
                      [&](const Report& report) { file_report.Set(report); }));
  cut_over = true;
  return {};
}

Status Sidecar::Parts::AwaitStart(net::Loop& caller, SteadyTime give_up) {
  const net::Notifier::Subscription on_change(changes, caller);
  KF_TRY(caller.WaitUntil([&] { return started || !failure.Get().ok(); }, Until(give_up)));
  return failure.Get();
}

Status Sidecar::Parts::NeedTarget(std::string_view job) const {
  if (options.target) return {};
  return Error(Code::kUsage, "a proxy has no target, so there is nothing to {}", job);
}

// A difference is recorded as soon as it is found, since the verify may never end. Only a full one
// that leaves none can clear it.
Result<Findings> Sidecar::Parts::VerifyAndRecord(net::Loop& loop,
                                                 const config::VerifyOptions& verify,
                                                 const VerifyObserver& observer) {
  const uint64_t evictions = journal.folder.Get(&FolderRecord::evictions);
  uint64_t seen = differences_seen;
  Status recorded;
  const auto on_difference = [&](const Difference& difference) {
    if (!difference.repaired && difference.kind != Difference::Kind::kUnsettled) {
      ++seen;
      ++differences_seen;
      if (journal.folder.Get(&FolderRecord::differences) == 0) {
        recorded = journal.folder.Update([](FolderRecord& record) { record.differences = 1; });
      }
    }
    if (observer.on_difference) observer.on_difference(difference);
  };
  KF_ASSIGN(const Findings findings, RunVerify(loop, journal, endpoints, &shards, verify,
                                               {on_difference, observer.on_progress}));
  KF_TRY(recorded);
  const uint64_t found =
      findings.missing + findings.extra + findings.value + findings.ttl - findings.repaired;
  const uint64_t open = found + findings.unsettled;
  const bool complete = verify.mode == config::VerifyMode::kFull;
  if (findings.repaired > 0) KF_TRY(watches.CatchUp(loop, SteadyNow() + kVerifyTimeout));
  KF_TRY(journal.folder.Update([&](FolderRecord& record) {
    record.last_verify = {WallNow(), open == 0, complete, open};
    const bool conclusive = complete && findings.unsettled == 0 && seen == differences_seen;
    record.differences = conclusive ? found : std::max(record.differences, found);
    if (!conclusive || found > 0) return;
    record.evictions_mended |= record.evictions == evictions;
    // Where counts compare, the next one has the last word.
    if (!watches.count_check.Get().uncounted.empty()) record.shortfall.clear();
  }));
  return findings;
}

Sidecar::Sidecar(io::FileSystem& files, config::Options options, SnapshotTurns& turns,
                 std::optional<LaterLeg> later)
    : parts_(std::make_unique<Parts>(files, std::move(options), turns, std::move(later))) {}

Sidecar::~Sidecar() = default;

Status Sidecar::Run(net::Loop& loop) {
  Status ended = parts_->options.source->kind == config::Address::Kind::kFile
                     ? parts_->LoadFile(loop)
                     : parts_->Supervise(loop);
  if (ended.Is(Code::kStopped)) ended = {};
  parts_->failure.Set(ended);
  parts_->changes.Notify();
  parts_->watches.Stop();
  parts_->shards.StopReplay();
  parts_->stopped = true;
  parts_->changes.Notify();
  return ended;
}

Report Sidecar::report() const {
  const std::optional<Report> of_file = parts_->file_report.Get();
  Report report = of_file ? *of_file : parts_->reporter.Make();
  const Status failure = parts_->failure.Get();
  if (parts_->cut_over || !failure.ok()) {
    report.state = failure.ok() ? State::kDone : State::kFailed;
    report.error = failure.message();
  }
  if (report.state != State::kDone) return report;
  for (ShardReport& shard : report.shards) {
    shard.state = State::kDone;
    shard.error.clear();
  }
  return report;
}

Status Sidecar::WaitInSync(net::Loop& loop, Millis timeout) {
  const SteadyTime give_up = SteadyNow() + timeout;
  KF_TRY(parts_->AwaitStart(loop, give_up));
  for (;;) {
    KF_TRY(parts_->watches.CatchUp(loop, give_up));
    KF_TRY(parts_->watches.Recount(loop, give_up));
    // The lag is worked out from samples of the source, which may be a moment old.
    Status waited = loop.WaitUntil([&] { return report().state >= State::kInSync; },
                                   std::min(Until(give_up), kBetweenLooks));
    if (!waited.Is(Code::kTimeout) || SteadyNow() >= give_up) return waited;
  }
}

Result<Findings> Sidecar::Verify(net::Loop& loop, const config::VerifyOptions& options,
                                 const VerifyObserver& observer) {
  KF_TRY(parts_->NeedTarget("verify"));
  const SteadyTime give_up = SteadyNow() + kVerifyTimeout;
  KF_TRY(parts_->AwaitStart(loop, give_up));
  KF_TRY(parts_->watches.CatchUp(loop, give_up)
             .As(Code::kFailed)
             .In("the migration has not caught up"));
  KF_ASSIGN(const Findings findings, parts_->VerifyAndRecord(loop, options, observer));
  KF_TRY(parts_->watches.Recount(loop, SteadyNow() + kBetweenSamples));
  return findings;
}

Result<CutoverOutcome> Sidecar::Cutover(net::Loop& loop, const config::CutoverOptions& options,
                                        const CutoverProgress& progress,
                                        const CutoverConsent& consent, SwitchSteps* switching,
                                        const CutoverConsent& decision) {
  KF_TRY(parts_->NeedTarget("cut over to"));
  KF_TRY(parts_->AwaitStart(loop, SteadyNow() + options.timeout));
  if (parts_->cutting_over.exchange(true))
    return Error(Code::kFailed, "another cutover is under way");
  Parts& parts = *parts_;
  ShardCutover steps(loop, parts.journal, parts.endpoints, parts.rivals, parts.shards,
                     parts.watches, [this] { return report(); });
  auto outcome = RunCutover(loop, steps, options, progress, consent, switching, decision);
  const bool in_doubt = decision && outcome.status().Is(Code::kGone);
  if (outcome.ok() || in_doubt) End();
  if (in_doubt) {
    // The replays stand still only for as long as `steps` lives.
    net::Loop unstoppable;
    const net::Notifier::Subscription on_change(parts.changes, unstoppable);
    unstoppable.WaitUntil([&] { return parts.stopped.load(); }, net::kForever).Ignore();
  }
  parts.cutting_over = parts.cut_over.load();
  return outcome;
}

Status Sidecar::LetGo(net::Loop& loop) {
  Parts& parts = *parts_;
  KF_TRY(parts.AwaitStart(loop, SteadyNow() + kLetGoTimeout));
  ShardCutover steps(loop, parts.journal, parts.endpoints, parts.rivals, parts.shards,
                     parts.watches, [this] { return report(); });
  const auto release = [&]() -> Status {
    KF_TRY(steps.Prepare());
    KF_TRY(steps.Count(CountKeysRequest::Then::kNothing, kLetGoTimeout));
    KF_TRY(steps.ReleaseDeadlines());
    return steps.Finish();
  };
  Status released = release();
  (released.ok() ? steps.RecordFinished() : steps.Undo()).Ignore();
  return released;
}

void Sidecar::End() {
  parts_->cut_over = true;
  parts_->changes.Notify();
}

LegParts Sidecar::parts() const {
  return {parts_->options, parts_->journal, parts_->endpoints, parts_->shards, parts_->watches};
}

CopyFacts Sidecar::facts() const {
  return {parts_->journal.folder.record(), parts_->rivals.claim(), parts_->rivals.neighbours()};
}

Status Sidecar::AwaitStart(net::Loop& loop, Millis timeout) {
  return parts_->AwaitStart(loop, SteadyNow() + timeout);
}

Status Sidecar::Rewrite(net::Loop& loop) {
  KF_TRY(parts_->AwaitStart(loop, SteadyNow() + kVerifyTimeout));
  for (Shard* shard : parts_->shards.active()) KF_TRY(shard->feed->Rewrite(loop));
  return {};
}

Status Sidecar::AcceptReset() {
  bool accepted = false;
  for (link::Feed* feed : feeds()) {
    if (!feed->status().reset) continue;
    KF_TRY(feed->AcceptReset());
    accepted = true;
  }
  return accepted
             ? Status()
             : Error(Code::kFailed, "the source has not been reset, so there is nothing to accept");
}

Status Sidecar::Limit(const config::RateOptions& rate) {
  KF_TRY(parts_->NeedTarget("limit"));
  parts_->throttle.Change(rate);
  return {};
}

std::vector<link::Feed*> Sidecar::feeds() const {
  std::vector<link::Feed*> feeds;
  if (!parts_->started) return feeds;
  for (Shard* shard : parts_->shards.all()) feeds.push_back(shard->feed.get());
  return feeds;
}

}  // namespace keyferry::migrate

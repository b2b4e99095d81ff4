#include "migrate/cutover/cutover.h"

#include "migrate/cutover/consumer_groups.h"
#include "migrate/cutover/source_pause.h"
#include "migrate/cutover/successors.h"
#include "migrate/outcome/readiness.h"
#include "migrate/outcome/wording.h"
#include "migrate/replay/session.h"
#include "migrate/shards/barrier.h"
#include "migrate/shards/census.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

// Writers count as stopped once the source has sent nothing of theirs for this long.
constexpr Millis kQuiet = std::chrono::seconds(1);
constexpr Millis kJobPatience = std::chrono::seconds(5);

Status SetStage(Shared& shared, Stage stage) {
  return shared.folder.Update([&](FolderRecord& record) { record.stage = stage; });
}

class Cutover {
 public:
  Cutover(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches,
          const CutoverRequest& request)
      : loop_(loop), shared_(shared), shards_(shards), watches_(watches), request_(request) {}

  ~Cutover() {
    for (Shard* shard : shards_.active()) shard->replayer->shard().streams_read.Set(std::nullopt);
  }
  Cutover(const Cutover&) = delete;
  Cutover& operator=(const Cutover&) = delete;

  Result<CutoverOutcome> Run() {
    Say("checking that the target has caught up");
    KF_TRY(Prepare().In("not ready to cut over"));
    KF_ASSIGN(outcome_.paused, pause_->Possible());
    if (outcome_.paused) KF_TRY(PrepareSuccessors());
    give_up_ = SteadyNow() + request_.options.timeout;
    if (!outcome_.paused) KF_TRY(AwaitQuiet());

    const SteadyTime began = SteadyNow();
    Standstill standstill(loop_, shards_);
    if (const Status handed = HandOver(standstill); !handed.ok()) {
      if (const Status held = HoldAgain(shared_); !held.ok()) log::Warn("{}", held.message());
      return Error(handed.code(), "the cutover was called off, and the migration goes on: {}",
                   handed.message());
    }
    pause_->Keep();
    if (successors_pause_) successors_pause_->Keep();
    loop_.Resume();
    const Status tidied = standstill.ForEach(kJobPatience, [](Session& session) {
      session.Finish();
      return session.RemoveBookkeeping();
    });
    if (!tidied.ok() || !SetStage(shared_, Stage::kDone).ok()) {
      outcome_.warnings.push_back("keyferry's bookkeeping may still be on the target (" +
                                  tidied.message() + "); `keyferry release` removes it");
    }
    outcome_.took = Since(began);
    if (outcome_.paused) outcome_.pause_left = std::max(Until(pause_ends_), Millis(0));
    return outcome_;
  }

 private:
  void Say(const std::string& line) const {
    log::Info("cutover: {}", line);
    if (request_.progress) request_.progress(line);
  }

  Status Prepare() {
    const SteadyTime give_up = SteadyNow() + request_.options.timeout;
    // The last count may be out of date, so only what no wait can mend is refused here.
    KF_TRY(JudgeReadiness(request_.report()).Refusal(/*force=*/true));
    KF_TRY(watches_.CatchUp(loop_, give_up));
    KF_TRY(watches_.Recount(loop_, give_up));
    KF_TRY(CheckReadiness());
    std::vector<config::Address> masters;
    for (Shard* shard : shards_.active()) {
      KF_ASSIGN(masters.emplace_back(), MasterOf(loop_, *shard));
      // So that few held deadlines are left for the pause.
      KF_TRY(shard->replayer->mailbox().Run(loop_, kJobPatience, [](Session& session) {
        return session.guard().ReviewAllHeld(
            [&](const KeyList& list) { return session.source().Nudge(list); });
      }));
      const auto source_skew = shard->feed->status().clock_skew;
      const auto target_skew = watches_.target_facts.Get().clock_skew;
      if (auto warning = SkewWarning(source_skew, target_skew);
          !warning.empty() && outcome_.warnings.empty()) {
        outcome_.warnings.push_back(std::move(warning));
      }
    }
    pause_.emplace(loop_, std::move(masters), SharesPause());
    KF_ASSIGN(target_, shared_.ConnectTarget(loop_));
    KF_TRY(shared_.NoticeOtherCheckpoints(*target_));
    KF_TRY(WarnOfGroups(CopyAllEntriesRead()));
    return watches_.CatchUp(loop_, SteadyNow() + request_.options.timeout);
  }

  Status CheckReadiness() {
    const Readiness readiness = JudgeReadiness(request_.report());
    KF_TRY(readiness.Refusal(request_.options.force));
    if (readiness.kind == Readiness::Kind::kRefused) Warn("forced, although " + readiness.reason);
    return {};
  }

  void Warn(std::string warning) {
    if (std::ranges::count(outcome_.warnings, warning) == 0)
      outcome_.warnings.push_back(std::move(warning));
  }

  // Whether another sidecar's cutover may rely on a pause of the same servers.
  [[nodiscard]] bool SharesPause() const {
    return !shared_.selection.whole() || shared_.rivals.source_shared();
  }

  // Ahead of the pause. Groups that move on from now are noted, and copied again in the pause.
  Status CopyAllEntriesRead() {
    if (target_->proxy() || target_->version() < resp::Version{7, 0}) return {};
    for (Shard* shard : shards_.active()) {
      shard->replayer->shard().streams_read.With([](auto& streams) { streams.emplace(); });
    }
    if (!shared_.folder.Get(&FolderRecord::has_consumer_groups)) return {};
    const auto copy = [&](const KeyList& list) -> Status {
      for (size_t source = 0; source < shared_.sources.size(); ++source) {
        KF_ASSIGN(const auto parts, shards_.ByOwner(source, list));
        for (const auto& part : parts) {
          KF_TRY(part.first->replayer->mailbox().Run(loop_, kJobPatience, [&](Session& session) {
            return CopyEntriesRead(session, part.second);
          }));
        }
      }
      return {};
    };
    return ScanKeys(
        *target_,
        [&](KeyList& list) -> Status {
          std::erase_if(list.keys,
                        [&](const std::string& key) { return !shared_.selection.Includes(key); });
          for (const Db db : shared_.selection.SourceDbs(list.db)) {
            const bool exists = db == 0 || shared_.rivals.claim().dbs.contains(db);
            if (exists) KF_TRY(copy({db, list.keys}));
          }
          return {};
        },
        "stream");
  }

  static Status CopyLatestEntriesRead(Session& session) {
    const auto streams = session.shard().streams_read.Get();
    if (!streams) return {};
    for (const auto& [db, keys] : *streams) {
      if (session.shard().shared.selection.TargetDb(db))
        KF_TRY(CopyEntriesRead(session, {db, {keys.begin(), keys.end()}}));
    }
    return {};
  }

  // A refusal to tell these counts is no reason to stay on the source.
  Status WarnOfGroups(const Status& copied) {
    if (!copied.Is(Code::kFailed)) return copied;
    Warn("the lag of consumer groups may be wrong on the target: " + copied.message());
    return {};
  }

  Status PrepareSuccessors() {
    Successors successors;
    for (Shard* shard : shards_.active()) {
      // A cluster's nodes watch each other over a bus of their own.
      if (shard->placement.Get()) continue;
      KF_ASSIGN(const config::Address master, MasterOf(loop_, *shard));
      const bool watched = shared_.sources[shard->source].kind == config::Address::Kind::kSentinel;
      KF_TRY(FindSuccessors(loop_, master, watched, successors));
    }
    for (std::string& warning : successors.warnings)
      outcome_.warnings.push_back(std::move(warning));
    if (!successors.pausable.empty())
      successors_pause_.emplace(loop_, successors.pausable, SharesPause());
    return {};
  }

  [[nodiscard]] uint64_t Sum(uint64_t Progress::*count) const {
    uint64_t sum = 0;
    for (Shard* shard : shards_.active()) sum += shard->replayer->progress().*count;
    return sum;
  }

  Status AwaitQuiet() {
    Say("the source is older than Redis 6.2 or lacks CLIENT PAUSE, and cannot pause writes: stop "
        "its writers now");
    for (;;) {
      const uint64_t writes = Sum(&Progress::client_writes);
      KF_TRY(loop_.Sleep(kQuiet));
      KF_TRY(ReachSource(loop_, shared_, shards_, Upstream::kMaster, give_up_));
      if (Sum(&Progress::client_writes) == writes) break;
      if (SteadyNow() > give_up_) {
        return Error(Code::kTimeout,
                     "the source still takes writes; stop its writers and cut over again");
      }
    }
    give_up_ = SteadyNow() + request_.options.timeout;
    return {};
  }

  Status HandOver(Standstill& standstill) {
    // A paused source hides expired keys but still counts them, and a repair then deletes ours.
    const uint64_t deleted_before = Sum(&Progress::keys_repaired_by_deleting);
    if (outcome_.paused) {
      Say("pausing writes on the source");
      KF_TRY(pause_->Begin());
    }
    KF_TRY(ReachSource(loop_, shared_, shards_, Upstream::kMaster, give_up_));
    // Only now: a paused replica applies nothing, and we may be following one.
    if (successors_pause_) {
      Say("pausing the source's replicas too, since Sentinel may promote one");
      KF_TRY(successors_pause_->Begin());
    }
    KF_TRY(watches_.CatchUp(loop_, give_up_));
    const uint64_t writes = Sum(&Progress::client_writes);
    KF_ASSIGN(const Census census, standstill.Count(shared_, *target_, Until(give_up_),
                                                    [&](Session& s) { return RepairAll(s); }));
    KF_TRY(watches_.Obstacle());
    KF_TRY(CheckReadiness());
    if (!census.comparable()) {
      Warn("the key counts were not compared, because " + census.why_incomparable);
    } else if (census.missing() > Sum(&Progress::keys_repaired_by_deleting) - deleted_before) {
      const std::string shortfall =
          fmt::format("the target has {} fewer than the source", KeysInWords(census.missing()));
      const Readiness short_of_keys{Readiness::Kind::kRefused,
                                    shortfall + "; run `keyferry verify --repair`"};
      KF_TRY(short_of_keys.Refusal(request_.options.force));
      Warn(shortfall);
    }
    if (census.comparable() && census.surplus() > 0) {
      outcome_.warnings.push_back(fmt::format("the target holds {} that the source does not",
                                              KeysInWords(census.surplus())));
    }
    KF_TRY(WarnOfGroups(standstill.ForEach(kJobPatience, CopyLatestEntriesRead)));
    if (request_.consent) KF_TRY(request_.consent());

    Say("releasing deadlines");
    KF_TRY(Release(standstill));
    // A release misses the keys of a slot that moves meanwhile.
    KF_TRY(watches_.LookAfresh(loop_, SteadyNow() + kJobPatience));
    KF_TRY(watches_.Obstacle());
    KF_ASSIGN(const Census final,
              standstill.Count(shared_, *target_, kJobPatience, [](Session&) { return Status(); }));
    outcome_.keys = final.total().target;
    if (Sum(&Progress::client_writes) != writes) {
      return Error(Code::kFailed, "the source took writes during the cutover");
    }
    pause_ends_ = SteadyNow() + request_.options.pause;
    if (outcome_.paused) KF_TRY(pause_->Extend(request_.options.pause));
    if (successors_pause_) KF_TRY(successors_pause_->Extend(request_.options.pause));
    return SetStage(shared_, Stage::kCutOver);
  }

  Status RepairAll(Session& session) const {
    KF_TRY(session.GuardDeadlines());
    while (!session.shard().doubts.empty()) {
      if (SteadyNow() > give_up_) return Error(Code::kTimeout, "keys are still in doubt");
      KF_ASSIGN(const bool repaired, session.repairer().RepairSome());
      if (!repaired) KF_TRY(session.loop().Sleep(Millis(10)));
      KF_TRY(session.GuardDeadlines());
    }
    return {};
  }

  // With every deadline held there is no index. Where others may hold some too, ours go by name.
  Status ReleaseAllOfOurs() {
    const Ownership& ownership = shared_.ownership;
    const auto alone = [&](Db db) { return ownership.HasOnlyOursIn(db); };
    if (std::ranges::all_of(ownership.databases(), alone)) {
      KF_ASSIGN(outcome_.deadlines,
                ReleaseByScan(*target_, [&](Db db, std::string_view key) -> Result<bool> {
                  KF_ASSIGN(const Owner owner,
                            ownership.OwnerOf(db, key, Ownership::Cause::kOperator));
                  return owner == Owner::kUs;
                }));
      return {};
    }
    for (Shard* shard : shards_.all()) {
      const Status released = shard->replayer->shard().ForEachOwnedKey(
          loop_, std::nullopt, [&](KeyList& list) -> Status {
            KeyList ours{shared_.selection.Mapped(list.db)};
            for (std::string& key : list.keys) {
              KF_ASSIGN(const Owner owner, ownership.OwnerOf(ours.db, key));
              if (owner != Owner::kOthers) ours.keys.push_back(std::move(key));
            }
            return ReleaseKeys(*target_, ours, outcome_.deadlines);
          });
      // A shard that left in the middle of a snapshot will never have a whole one.
      if (!shard->retired || !released.temporary()) KF_TRY(released);
    }
    return {};
  }

  Status Release(Standstill& standstill) {
    if (shared_.options.expiry == config::Expiry::kHold) {
      KF_TRY(SetStage(shared_, Stage::kReleasing));
      return ReleaseAllOfOurs();
    }
    return standstill.ForEach(kJobPatience, [&](Session& session) -> Status {
      KF_ASSIGN(const ReleaseCounts counts, session.guard().Release(Guard::Which::kAll));
      outcome_.deadlines.released += counts.released;
      outcome_.deadlines.expired += counts.expired;
      return {};
    });
  }

  net::Loop& loop_;
  Shared& shared_;
  Shards& shards_;
  Watches& watches_;
  const CutoverRequest& request_;
  std::unique_ptr<Servers> target_;
  std::optional<SourcePause> pause_;
  std::optional<SourcePause> successors_pause_;
  SteadyTime give_up_;
  SteadyTime pause_ends_;
  CutoverOutcome outcome_;
};

}  // namespace

Result<CutoverOutcome> RunCutover(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches,
                                  const CutoverRequest& request) {
  return Cutover(loop, shared, shards, watches, request).Run();
}

// In auto mode there is nothing to do: a release enters each deadline in the index.
Status HoldAgain(Shared& shared) {
  if (shared.folder.Get(&FolderRecord::stage) != Stage::kReleasing) return {};
  KF_TRY(shared.unsettled.Add(shared.selection.slots(),
                              "a cutover released deadlines and was called off"));
  return SetStage(shared, Stage::kRunning);
}

Status FinishCutover(net::Loop& loop, Shared& shared, Shards& shards) {
  for (Shard* shard : shards.all()) {
    Replayer& replayer = *shard->replayer;
    KF_ASSIGN(const auto session, Session::Open(loop, replayer.shard(), replayer.mailbox()));
    KF_TRY(session->RemoveBookkeeping());
  }
  return SetStage(shared, Stage::kDone);
}

}  // namespace keyferry::migrate

#include "migrate/handover/cutover.h"

#include <algorithm>
#include <list>

#include "core/base/log.h"
#include "migrate/handover/source_pause.h"
#include "migrate/report/readiness.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {

namespace {

// Writers count as stopped once the source has sent nothing of theirs for this long.
constexpr Millis kQuiet = std::chrono::seconds(1);
constexpr Millis kLastLookTimeout = std::chrono::seconds(5);

class Cutover {
 public:
  Cutover(net::Loop& loop, CutoverSteps& steps, const config::CutoverOptions& options,
          const CutoverProgress& progress, const CutoverConsent& consent, SwitchSteps* switching,
          const CutoverConsent& decision)
      : loop_(loop),
        steps_(steps),
        options_(options),
        progress_(progress),
        consent_(consent),
        switch_(switching),
        decision_(decision) {}

  Result<CutoverOutcome> Run() {
    Say("checking that the target has caught up");
    if (const Status ready = Prepare(); !ready.ok()) {
      CallOff();
      return ready.Is(Code::kGone) ? ready.As(Code::kFailed) : ready;
    }
    const SteadyTime began = SteadyNow();
    if (const Status handed = HandOver(); !handed.ok()) {
      if (in_doubt_) {
        std::ranges::for_each(pauses_, &SourcePause::Keep);
        return handed.As(Code::kGone);
      }
      CallOff();
      return (handed.Is(Code::kGone) ? handed.As(Code::kFailed) : handed)
          .In(fmt::format("the {} was called off, and the migration goes on", name()));
    }
    loop_.Resume();
    Status finished = steps_.Finish();
    if (switch_ != nullptr) {
      Say("moving the clients");
      const Status moved = switch_->MoveClients(outcome_);
      if (outcome_.fenced) std::ranges::for_each(pauses_, &SourcePause::TakeOver);
      pauses_.clear();
      outcome_.took = Since(began);
      steps_.RecordFinished().Ignore();  // The record of the switch has the last word.
      KF_TRY(moved);
      return outcome_;
    }
    for (SourcePause& pause : pauses_) pause.Keep();
    if (finished.ok()) finished = steps_.RecordFinished();
    if (!finished.ok()) {
      Warn("keyferry's bookkeeping may still be on the target (" + finished.message() +
           "); `keyferry release` removes it");
    }
    outcome_.took = Since(began);
    if (outcome_.paused) outcome_.pause_left = std::max(Until(pause_ends_), Millis(0));
    return outcome_;
  }

 private:
  [[nodiscard]] const char* name() const { return switch_ != nullptr ? "switch" : "cutover"; }

  [[nodiscard]] bool holds_clients() const {
    return switch_ != nullptr && switch_->holds_clients();
  }

  void Say(const std::string& line) const {
    log::Info("{}: {}", name(), line);
    if (progress_) progress_(line);
  }

  void Warn(std::string warning) {
    if (!warning.empty() && std::ranges::count(outcome_.warnings, warning) == 0)
      outcome_.warnings.push_back(std::move(warning));
  }

  void CallOff() {
    for (const Status& undone :
         {switch_ != nullptr ? switch_->CallOff() : Status(), steps_.Undo()}) {
      if (!undone.ok()) log::Warn("{}", undone.message());
    }
  }

  Status Prepare() {
    KF_ASSIGN(const CutoverSteps::Source source,
              CatchUp().In(switch_ != nullptr ? "not ready to switch" : "not ready to cut over"));
    KF_TRY(PreparePauses(source));
    give_up_ = SteadyNow() + options_.timeout;
    return outcome_.paused || holds_clients() ? Status() : AwaitQuiet();
  }

  Result<CutoverSteps::Source> CatchUp() {
    const SteadyTime give_up = SteadyNow() + options_.timeout;
    // The last count may be out of date, so only what no wait can mend is refused here.
    KF_TRY(JudgeReadiness(steps_.report()).Refusal(/*force=*/true));
    KF_TRY(steps_.CatchUp(give_up, Excused::kByPause));
    KF_TRY(steps_.Recount(give_up));
    KF_TRY(CheckReadiness());
    Warn(SkewWarning(steps_.report()));
    KF_ASSIGN(CutoverSteps::Source source, steps_.Prepare());
    KF_TRY(WarnOfGroups(steps_.CopyAllEntriesRead()));
    if (switch_ != nullptr) KF_TRY(switch_->Attach());
    KF_TRY(steps_.CatchUp(SteadyNow() + options_.timeout, Excused::kByPause));
    return source;
  }

  Status CheckReadiness() {
    const Readiness readiness = JudgeReadiness(steps_.report());
    KF_TRY(readiness.Refusal(options_.force));
    if (readiness.kind == Readiness::Kind::kRefused) Warn("forced, although " + readiness.reason);
    return {};
  }

  // A refusal to tell these counts is no reason to stay on the source.
  Status WarnOfGroups(const Status& copied) {
    if (!copied.Is(Code::kFailed)) return copied;
    Warn("the lag of consumer groups may be wrong on the target: " + copied.message());
    return {};
  }

  Status PreparePauses(const CutoverSteps::Source& source) {
    std::vector<config::Address> masters;
    masters.reserve(source.masters.size());
    for (const auto& master : source.masters) masters.push_back(master.address);
    KF_ASSIGN(outcome_.paused, pauses_.emplace_back(loop_, std::move(masters), source.shared)
                                   .Possible(/*may_be_denied=*/holds_clients()));
    if (!outcome_.paused) {
      pauses_.clear();
      return {};
    }
    Successors successors;
    for (const auto& master : source.masters) {
      // A cluster's nodes watch each other over a bus of their own.
      if (!master.in_cluster)
        KF_TRY(FindSuccessors(loop_, master.address, master.watched, successors));
    }
    for (std::string& warning : successors.warnings) Warn(std::move(warning));
    if (!successors.pausable.empty())
      pauses_.emplace_back(loop_, successors.pausable, source.shared);
    return {};
  }

  Status AwaitQuiet() {
    Say("the source is older than Redis 6.2 or lacks CLIENT PAUSE, and cannot pause writes: stop "
        "its writers now");
    for (;;) {
      const uint64_t writes = steps_.activity().client_writes;
      KF_TRY(loop_.Sleep(kQuiet));
      KF_TRY(steps_.ReachMasters(give_up_));
      if (steps_.activity().client_writes == writes) break;
      if (SteadyNow() > give_up_)
        return Error(Code::kTimeout,
                     "the source still takes writes; stop its writers and cut over again");
    }
    give_up_ = SteadyNow() + options_.timeout;
    return {};
  }

  Status HandOver() {
    const uint64_t deleted_before = steps_.activity().keys_repaired_by_deleting;
    if (holds_clients()) Say("holding the gateways' clients");
    if (switch_ != nullptr) KF_TRY(switch_->HoldClients(outcome_));
    if (outcome_.paused) {
      Say("pausing writes on the source");
      KF_TRY(pauses_.front().Begin());
    }
    KF_TRY(steps_.ReachMasters(give_up_));
    if (holds_clients()) Say("parking their blocked clients");
    if (switch_ != nullptr) KF_TRY(switch_->ParkClients(outcome_));
    // Only now: a paused replica applies nothing, and we may be following one.
    if (pauses_.size() > 1) {
      Say("pausing the source's replicas too, since Sentinel may promote one");
      KF_TRY(pauses_.back().Begin());
    }
    KF_TRY(steps_.CatchUp(give_up_, Excused::kNone));
    const uint64_t writes = steps_.activity().client_writes;
    KF_ASSIGN(const KeyCounts counts,
              steps_.Count(CountKeysRequest::Then::kRepairAll, Until(give_up_)));
    KF_TRY(steps_.Obstacle());
    KF_TRY(CheckReadiness());
    // A paused source hides expired keys but still counts them, and a repair then deletes ours.
    KF_TRY(JudgeCounts(counts, steps_.activity().keys_repaired_by_deleting - deleted_before));
    KF_TRY(WarnOfGroups(steps_.CopyLatestEntriesRead()));
    if (consent_ && switch_ == nullptr) KF_TRY(consent_());

    Say("releasing deadlines");
    KF_ASSIGN(outcome_.deadlines, steps_.ReleaseDeadlines());
    if (switch_ != nullptr) {
      Say("fencing the source");
      KF_TRY(switch_->RaiseFence());
    }
    // A release misses the keys of a slot that moves meanwhile.
    KF_TRY(steps_.LookAfresh(SteadyNow() + kLastLookTimeout));
    KF_TRY(steps_.Obstacle());
    KF_ASSIGN(const KeyCounts last,
              steps_.Count(CountKeysRequest::Then::kNothing, kLastLookTimeout));
    outcome_.keys = last.total().target;
    if (steps_.activity().client_writes != writes)
      return Error(Code::kFailed, "the source took writes during the {}", name());
    for (const ShardReport& shard : steps_.report().shards)
      outcome_.offsets.push_back({shard.source, shard.applied_offset.value_or(Offset())});
    if (switch_ != nullptr) return CommitSwitch();
    pause_ends_ = SteadyNow() + options_.pause;
    for (SourcePause& pause : pauses_) KF_TRY(pause.Extend(options_.pause));
    if (decision_) {
      const Status decided = decision_();
      in_doubt_ = decided.ok() || decided.Is(Code::kGone);
      KF_TRY(decided);
    }
    return steps_.Commit();
  }

  // The pause goes on being renewed, since the fence does not need it to outlast this process.
  Status CommitSwitch() {
    KF_TRY(switch_->MarkStart());
    if (consent_) KF_TRY(consent_());
    for (const SourcePause& pause : pauses_) KF_TRY(pause.CheckNotLapsed());
    Say("recording the switch");
    return switch_->Commit();
  }

  Status JudgeCounts(const KeyCounts& counts, uint64_t rightly_missing) {
    if (!counts.comparable()) {
      Warn("the key counts were not compared, because " + counts.why_incomparable);
      return {};
    }
    if (counts.missing() > rightly_missing) {
      const std::string shortfall =
          fmt::format("the target has {} fewer than the source", KeysInWords(counts.missing()));
      KF_TRY(Readiness{Readiness::Kind::kRefused, shortfall + "; run `keyferry verify --repair`"}
                 .Refusal(options_.force));
      Warn(shortfall);
    }
    if (counts.surplus() > 0)
      Warn(fmt::format("the target holds {} that the source does not",
                       KeysInWords(counts.surplus())));
    return {};
  }

  net::Loop& loop_;
  CutoverSteps& steps_;
  const config::CutoverOptions& options_;
  const CutoverProgress& progress_;
  const CutoverConsent& consent_;
  SwitchSteps* switch_;
  const CutoverConsent& decision_;
  bool in_doubt_ = false;
  std::list<SourcePause>
      pauses_;  // Of the masters, and then of the replicas that could succeed them.
  SteadyTime give_up_;
  SteadyTime pause_ends_;
  CutoverOutcome outcome_;
};

}  // namespace

Result<CutoverOutcome> RunCutover(net::Loop& loop, CutoverSteps& steps,
                                  const config::CutoverOptions& options,
                                  const CutoverProgress& progress, const CutoverConsent& consent,
                                  SwitchSteps* switching, const CutoverConsent& decision) {
  return Cutover(loop, steps, options, progress, consent, switching, decision).Run();
}

}  // namespace keyferry::migrate

#include "migrate/job/migration.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/crew.h"
#include "migrate/job/switchover.h"
#include "migrate/report/readiness.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenLapseLooks{200};
constexpr Millis kDismissalIsLate = std::chrono::seconds(5);
constexpr std::string_view kInDoubt =
    "a joint cutover was cut short, and nothing is written to the target until it is settled; give "
    "the same `keyferry cutover` command again";
constexpr Millis kSweepPatience = std::chrono::seconds(10);

std::string NameStray(Db db, std::string_view key) {
  return fmt::format("{} in db {}", Quote(key), db);
}

Status Refusal(const check::FindingList& findings, bool force) {
  const auto problem =
      std::ranges::find(findings, check::Severity::kProblem, &check::Finding::severity);
  if (force || problem == findings.end()) return {};
  return Error(Code::kFailed,
               "{} (cure: {}); `keyferry switch --dry-run` lists all that it finds, and --force "
               "switches all the same",
               problem->message, problem->cure);
}

}  // namespace

// The sole right to hand over.
class Migration::Turn {
 public:
  explicit Turn(Migration& owner) : owner_(owner), taken_(!owner.handing_over_.exchange(true)) {}
  ~Turn() {
    if (taken_) owner_.handing_over_ = false;
    owner_.changes_.Notify();
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;

  [[nodiscard]] Status status() const {
    return taken_ ? Status()
                  : Error(Code::kFailed, "another cutover, switch or finish is under way");
  }

 private:
  Migration& owner_;
  bool taken_;
};

Result<std::unique_ptr<Migration>> Migration::Open(io::FileSystem& files, config::Options options,
                                                   SnapshotTurns& turns) {
  std::unique_ptr<Migration> migration(new Migration(files, std::move(options), turns));
  KF_TRY(migration->promise_.Load());
  KF_TRY(migration->file_.Load());
  KF_TRY(migration->CheckSameMigration());
  KF_TRY(migration->gateways_.Load());
  const SwitchRecord record = migration->file_.record();
  migration->leg_.Set(migration->MakeLeg(record.leg, record.fenced));
  return migration;
}

// Before anything is fenced, which the wrong way round would stop the side that is serving.
Status Migration::CheckSameMigration() const {
  const SwitchRecord record = file_.record();
  if (record.leg == 0 && !record.must_lower) return {};
  const auto& [source, target] = record.ends;
  const bool same_sides = given_.target && given_.more_sources.empty() &&
                          given_.source->ToString() == source.address &&
                          given_.target->ToString() == target.address;
  if (!same_sides || EncodeSelection(given_.selection) != record.selection) {
    return Error(
        Code::kFailed,
        "the data folder {} belongs to a migration from {} to {} that has been switched; give "
        "the same addresses, in that order, and the same filters, and it resumes in its present "
        "direction",
        given_.dir, source.address, target.address);
  }
  if (record.finished && !record.must_close && record.password.empty()) {
    return Error(Code::kFailed,
                 "the migration in {} has been finished; use another --dir for a new one",
                 given_.dir);
  }
  if (record.leg == 0 || record.finished || files_.List(file_.LegDir(record.leg)).ok()) return {};
  return Error(Code::kFailed,
               "{} is missing, or switch.json is an older copy; put back what belongs there",
               file_.LegDir(record.leg));
}

std::shared_ptr<Sidecar> Migration::MakeLeg(uint64_t leg, bool fenced) {
  if (leg == 0)
    return std::make_shared<Sidecar>(files_, OptionsOfLeg(given_, file_, 0, false), turns_);
  const auto begin = [this, leg](net::Loop& loop, const LegParts& parts) -> Status {
    KF_TRY(idle_side_.AwaitReady(loop, net::kForever));
    KF_TRY(TakeOver(loop, parts, file_.record().starts, file_.LegDir(leg - 1)));
    if (const Status removed = RemoveEarlierLeg(files_, file_, leg); !removed.ok())
      log::Warn("{}", removed.message());
    return {};
  };
  const auto on_swept = [this](Db db, const std::string& key, const Mismatch&, bool) {
    if (idle_side_.expects_strays()) file_.NoteStray(NameStray(db, key)).Ignore();
  };
  return std::make_shared<Sidecar>(files_, OptionsOfLeg(given_, file_, leg, fenced), turns_,
                                   LaterLeg{begin, on_swept});
}

Status Migration::Run(net::Loop& loop, const OnLeg& on_leg) {
  Status ended = RunLegs(loop, on_leg);
  idle_side_.Stop();
  ended_ = true;
  InterruptUsers();
  return ended;
}

void Migration::InterruptUsers() {
  users_.With([](auto& users) {
    for (net::Loop* user : users) user->SetInterrupted(true);
  });
}

Status Migration::RunLegs(net::Loop& loop, const OnLeg& on_leg) {
  const net::Notifier::Subscription on_change(changes_, loop);
  // A record of a switch that was called off may name other addresses than the migration has now.
  if (const SwitchRecord record = file_.record(); record.leg > 0 || record.must_lower)
    idle_side_.Start();
  for (;;) {
    const SwitchRecord before = file_.record();
    if (before.finished) return TidyUp(loop);
    if (const auto terms = promise_.terms(); terms && (!terms->dismissed || cut_over_)) {
      KF_ASSIGN(const bool goes_on, KeepPromise(loop));
      if (!goes_on) return {};
    }
    Status ended = RunLeg(loop, on_leg);
    if (loop.stopping() || !loop.WaitUntil([&] { return !handing_over_; }, net::kForever).ok())
      return ended;
    const SwitchRecord after = file_.record();
    const auto terms = promise_.terms();
    if (after.leg != before.leg || after.finished || (terms && !terms->dismissed)) continue;
    return before.leg == 0
               ? ended
               : ended.In(fmt::format("the way back has stopped, and {} goes on serving",
                                      before.ends.at(before.serving()).address));
  }
}

// The leg has ended, or has not begun.
Result<bool> Migration::KeepPromise(net::Loop& loop) {
  DataFolder folder(files_, given_.dir);
  KF_TRY(folder.Load());
  const auto is_made = [&] { return folder.record().stage >= Stage::kCutOver; };
  if (!is_made()) {
    const bool decides = promise_.terms().value_or(JointReport()).decider == folder.record().id;
    if (!decides) {
      log::Warn("{}", kInDoubt);
      in_doubt_ = true;
      changes_.Notify();
      KF_TRY(loop.WaitUntil([&] { return verdict_.Get().has_value(); }, net::kForever));
    }
    KF_TRY(RenewFirstLeg(loop));
    KF_TRY(folder.Load());
    const bool commits = !decides && verdict_.Get() == JointOrder::Verdict::kCommit;
    KF_TRY(commits ? folder.Update([](FolderRecord& record) { record.stage = Stage::kCutOver; })
                   : promise_.Withdraw());
    log::Info("the joint cutover is {}",
              commits ? "completed" : "undone, and the migration goes on");
  }
  // A leg that starts on this stage only takes the bookkeeping off the target.
  if (folder.record().stage == Stage::kCutOver) {
    KF_TRY(RenewFirstLeg(loop));
    const Status refusal = leg()->Run(loop);
    KF_TRY(folder.Load());
    if (folder.record().stage != Stage::kDone)
      log::Warn(
          "keyferry's bookkeeping may still be on the target ({}); `keyferry release` removes it",
          refusal.message());
  }
  cut_over_ = is_made();
  in_doubt_ = false;
  verdict_.Set(std::nullopt);
  changes_.Notify();
  if (!cut_over_) return true;
  const auto dismissed = [&] { return promise_.terms().value_or(JointReport()).dismissed; };
  if (!loop.WaitUntil(dismissed, kDismissalIsLate).ok() && !loop.stopping())
    log::Info("cut over; waiting until `keyferry cutover` has heard the same from every sidecar");
  loop.WaitUntil(dismissed, net::kForever).Ignore();
  return false;
}

// The old one has to let go of its files before the new one runs.
Status Migration::RenewFirstLeg(net::Loop& loop) {
  const std::shared_ptr<Sidecar> old = leg();
  leg_.Set(MakeLeg(0, false));
  InterruptUsers();
  while (old.use_count() > 1) KF_TRY(loop.Sleep(Millis(1)));
  return {};
}

Status Migration::RunLeg(net::Loop& loop, const OnLeg& on_leg) {
  const std::shared_ptr<Sidecar> running = leg();
  KF_ASSIGN(const std::shared_ptr<void> kept_open, on_leg(*running));
  net::PeriodicTask checker;
  if (file_.record().leg > 0) {
    checker.Start("lapse-check", kBetweenLapseLooks,
                  [this](net::Loop& own) { return [this, &own] { return CheckAfterLapse(own); }; });
  }
  leg_runs_ = true;
  Status ended = running->Run(loop);
  leg_runs_ = false;
  changes_.Notify();
  checker.Stop();
  return ended;
}

// Without repairing, so that the operator can still see what was written.
Status Migration::CheckAfterLapse(net::Loop& loop) {
  // The sweep after a restart has named them by then.
  if (idle_side_.expects_strays() && leg()->WaitInSync(loop, kSweepPatience).ok())
    idle_side_.ExpectNoMoreStrays();
  if (!file_.record().must_check) return {};
  const auto note = [this](const Difference& found) {
    file_.NoteStray(NameStray(found.db, found.key)).Ignore();
  };
  KF_TRY(net::RunApart(loop, [&](net::Loop& own) {
    return leg()->Verify(own, {}, {note, {}}).status();
  }));
  return file_.Update([](SwitchRecord& record) { record.must_check = false; });
}

Status Migration::TidyUp(net::Loop& loop) {
  const Status ready = idle_side_.AwaitReady(loop, net::kForever);
  if (!ready.ok()) return ready.Is(Code::kStopped) ? Status() : ready;
  idle_side_.Stop();
  gateways_.AwaitServing(loop);
  const SwitchRecord record = file_.record();
  if (record.fenced) {
    KF_TRY(Servers(loop, SeedsOf(given_, record, record.idle()), "idle side")
               .ForEach([&](Node& server, Servers::Role) {
                 return Fence(server, HolderLogin(record.id, record.password)).RemoveHolder();
               }));
  }
  KF_TRY(file_.Update([](SwitchRecord& changed) { changed.password.clear(); }));
  done_ = true;
  changes_.Notify();
  return {};
}

Report Migration::report() const {
  Report report = leg()->report();
  const SwitchRecord record = file_.record();
  if (record.leg > 0 && (done_ || report.state == State::kDone)) {
    // A leg that has ended is not yet the end of the migration.
    report.state = done_ ? State::kDone : State::kCatchingUp;
  }
  report.switches = record.leg;
  if (const auto terms = promise_.terms()) {
    report.joint_cutover = terms;
    report.joint_cutover->made = cut_over_ || terms->dismissed;
    if (report.joint_cutover->made) report.error.clear();
    if (in_doubt_) report.error = kInDoubt;
    // Not done, until that is certain.
    report.state =
        report.joint_cutover->made ? State::kDone : std::min(report.state, State::kCatchingUp);
  }
  idle_side_.AddTo(report);
  if (report.state != State::kDone) gateways_.AddTo(report);
  return report;
}

Status Migration::OnPresentLeg(net::Loop& loop, const std::function<Status(Sidecar&)>& work) {
  users_.With([&](auto& users) { users.insert(&loop); });
  const std::shared_ptr<Sidecar> present = leg();
  Status done = ended_ ? Status(Code::kStopped, "stopped") : work(*present);
  users_.With([&](auto& users) { users.erase(&loop); });
  loop.SetInterrupted(false);
  if (done.ok() || loop.stopping() || ended_ || (leg() == present && !done.Is(Code::kStopped)))
    return done;
  return Error(Code::kGone, "the migration was switched meanwhile");
}

Status Migration::WaitInSync(net::Loop& loop, Millis timeout) {
  for (const SteadyTime give_up = SteadyNow() + timeout;;) {
    Status waited = OnPresentLeg(
        loop, [&](Sidecar& present) { return present.WaitInSync(loop, Until(give_up)); });
    if (!waited.Is(Code::kGone) &&
        (!waited.ok() || file_.record().leg == 0 || report().state >= State::kInSync))
      return waited;
    if (SteadyNow() >= give_up) return Error(Code::kTimeout, "not in sync");
    KF_TRY(loop.Sleep(std::min(kBetweenLapseLooks, Until(give_up))));
  }
}

Result<Findings> Migration::Verify(net::Loop& loop, const config::VerifyOptions& options,
                                   const VerifyObserver& observer) {
  const std::vector<std::string> strays = file_.record().stray_keys;
  Findings findings;
  KF_TRY(OnPresentLeg(loop, [&](Sidecar& present) -> Status {
    KF_ASSIGN(findings, present.Verify(loop, options, observer));
    return {};
  }));
  const uint64_t found =
      findings.missing + findings.extra + findings.value + findings.ttl + findings.unsettled;
  if (!strays.empty() && options.repair && options.mode == config::VerifyMode::kFull &&
      found == findings.repaired) {
    KF_TRY(file_.Update([&](SwitchRecord& record) {
      if (record.stray_keys == strays) record.stray_keys.clear();
    }));
  }
  return findings;
}

Result<CutoverOutcome> Migration::Cutover(net::Loop& loop, const config::CutoverOptions& options,
                                          const CutoverProgress& progress,
                                          const CutoverConsent& consent) {
  const Turn turn(*this);
  KF_TRY(turn.status());
  KF_TRY(RefuseCutover(options.force));
  return leg()->Cutover(loop, options, progress, consent);
}

Result<CutoverOutcome> Migration::CutOverJointly(net::Loop& loop,
                                                 const config::CutoverOptions& options,
                                                 const JointOrder& order,
                                                 const CutoverProgress& progress,
                                                 const CutoverConsent& consent,
                                                 const CutoverConsent& decision) {
  const Turn turn(*this);
  KF_TRY(turn.status());
  KF_TRY(RefuseCutover(options.force));
  const std::shared_ptr<Sidecar> present = leg();
  const auto promise_and_wait = [&]() -> Status {
    KF_TRY(promise_.Make(
        {.id = order.id, .decider = order.decider, .pause_ends = WallNow() + options.pause}));
    Status decided = decision();
    if (decided.ok() || (decided.Is(Code::kGone) && present->report().id != order.decider))
      return decided;
    return promise_.Withdraw().ok() ? decided.As(Code::kFailed) : decided.As(Code::kGone);
  };
  auto outcome = present->Cutover(loop, options, progress, consent, nullptr, promise_and_wait);
  cut_over_ = outcome.ok();
  return outcome;
}

Status Migration::Settle(net::Loop& loop, const JointOrder& order, Millis timeout) {
  using enum JointOrder::Verdict;
  const net::Notifier::Subscription on_change(changes_, loop);
  const auto is_still = [&] {
    return !handing_over_ && !verdict_.Get() && (!promise_.terms() || in_doubt_ || cut_over_);
  };
  KF_TRY(loop.WaitUntil(is_still, timeout).In("waiting for the cutover that is under way"));
  std::optional<JointReport> terms = promise_.terms();
  if (order.verdict == kAsk || (order.verdict == kAbort && !terms)) return {};
  if (!terms || terms->id != order.id || (order.verdict == kAbort && cut_over_) ||
      (order.verdict == kDismiss && !cut_over_))
    return Error(Code::kFailed, "it is not at that step of this joint cutover");
  if (order.verdict == kDismiss) {
    terms->dismissed = true;
    KF_TRY(promise_.Make(*terms));
  } else if (in_doubt_) {
    verdict_.Set(order.verdict);
  }
  changes_.Notify();
  return loop.WaitUntil(is_still, timeout);
}

Status Migration::RefuseCutover(bool force) const {
  if (promise_.terms())
    return Error(Code::kFailed, "{}", cut_over_ ? "it has been cut over" : kInDoubt);
  if (file_.record().leg > 0) {
    return Error(Code::kFailed,
                 "this migration has been switched; use `keyferry switch` or `keyferry switch "
                 "--back` to change sides, and `keyferry finish` to end it");
  }
  if (gateways_.any() && !force) {
    return Error(
        Code::kFailed,
        "a cutover would leave the gateways' clients on the source; use `keyferry switch`, "
        "or stop the gateways, or --force");
  }
  return {};
}

Status Migration::HandOn(net::Loop& loop, std::shared_ptr<Sidecar> next) {
  const net::Notifier::Subscription on_change(changes_, loop);
  leg()->End();
  if (next) leg_.Set(std::move(next));
  InterruptUsers();
  return loop.WaitUntil([&] { return !leg_runs_; }, net::kForever);
}

Result<CutoverOutcome> Migration::Switch(net::Loop& loop, const SwitchRequest& request) {
  const Turn turn(*this);
  KF_TRY(turn.status());
  if (!given_.target)
    return Error(Code::kUsage, "a proxy has no target, so there is nothing to switch to");
  if (promise_.terms()) return RefuseCutover(false);
  const SwitchRecord before = file_.record();
  if (before.finished || (before.serving() == 1) != request.options.back)
    return MoveClientsAgain(loop, request);
  const std::shared_ptr<Sidecar> present = leg();
  KF_TRY(present->AwaitStart(loop, request.cutover.timeout).In("not ready to switch"));
  Switchover switchover(
      loop,
      {files_, given_, file_, idle_side_, gateways_,
       [this](uint64_t leg, bool fenced) { return MakeLeg(leg, fenced); },
       [&](std::shared_ptr<Sidecar> next) { return HandOn(loop, std::move(next)); },
       request.run_hook},
      *present, request.options, request.cutover);
  KF_ASSIGN(check::FindingList findings, switchover.Assess());
  if (request.options.dry_run) {
    if (const Readiness readiness = JudgeReadiness(report()); !readiness.safe())
      findings.insert(findings.begin(), {check::Severity::kProblem, "switch-state",
                                         readiness.reason, "see `keyferry status`"});
    KF_ASSIGN(const Millis pause, switchover.EstimatePause());
    return CutoverOutcome{.took = pause, .findings = std::move(findings)};
  }
  KF_TRY(Refusal(findings, request.cutover.force));
  auto outcome =
      present->Cutover(loop, request.cutover, request.progress, request.consent, &switchover);
  if (file_.record().leg != before.leg) KF_TRY(switchover.Conclude());
  if (outcome.ok()) outcome->findings = std::move(findings);
  return outcome;
}

Result<CutoverOutcome> Migration::MoveClientsAgain(net::Loop& loop, const SwitchRequest& request) {
  const SwitchRecord record = file_.record();
  if (record.leg == 0)
    return Error(Code::kFailed, "there has been no switch, so there is no going back");
  CutoverOutcome outcome{.fenced = record.fenced};
  if (request.options.dry_run) return outcome;
  KF_TRY(
      idle_side_.AwaitReady(loop, request.cutover.timeout).In("the last switch is not complete"));
  KF_TRY(request.consent());
  if (!request.run_hook().ok()) return outcome;
  const auto closed =
      Servers(loop, SeedsOf(given_, record, record.idle()), "idle side").CloseClients();
  if (closed.ok()) outcome.clients_closed = *closed;
  if (!closed.ok())
    outcome.warnings.push_back("the old side's clients are not closed: " +
                               closed.status().message());
  KF_TRY(file_.Update([](SwitchRecord& changed) { changed.must_run_hook = false; }));
  return outcome;
}

Result<gateway::GatewayOrder> Migration::AnswerGateway(net::Loop& loop,
                                                       const gateway::GatewayAnswer& question) {
  // The leg is not kept, since a switch waits until it is gone.
  const auto id = [this]() -> std::string {
    if (const SwitchRecord record = file_.record(); !record.id.empty()) return record.id;
    const std::shared_ptr<Sidecar> present = leg();
    return present->feeds().empty() ? "" : present->parts().journal.folder.Get(&FolderRecord::id);
  };
  return gateways_.Answer(loop, question, id());
}

Status Migration::Finish(net::Loop& loop) {
  const net::Notifier::Subscription on_change(changes_, loop);
  {
    const Turn turn(*this);
    KF_TRY(turn.status());
    if (file_.record().leg == 0) {
      return Error(
          Code::kFailed,
          "there has been no switch; to give the migration up, stop it and run `keyferry release`");
    }
    if (!file_.record().finished) KF_TRY(leg()->LetGo(loop));
    loop.Resume();
    KF_TRY(file_.Update([](SwitchRecord& record) { record.finished = true; }));
    KF_TRY(HandOn(loop, nullptr));
  }
  const Status waited = loop.WaitUntil([&] { return done_.load(); }, net::kForever);
  return done_ ? Status() : waited;
}

}  // namespace keyferry::migrate

// A migration through all its switches. It runs one leg at a time, as a Sidecar.
#pragma once

#include <memory>
#include <set>

#include "migrate/handover/gateways/gateways.h"
#include "migrate/handover/idle_side.h"
#include "migrate/handover/joint_promise.h"
#include "migrate/job/sidecar.h"

namespace keyferry::migrate {

// Safe from any thread; a call waits on the loop that it is given, and stopping that loop ends it.
class Migration {
 public:
  // Gives what is to stay open for as long as that leg runs.
  using OnLeg = std::function<Result<std::shared_ptr<void>>(const Sidecar&)>;

  struct SwitchRequest {
    config::CutoverOptions cutover;
    config::SwitchOptions options;
    CutoverProgress progress;
    // Of the other sidecars, just before the switch is recorded.
    CutoverConsent consent;
    // After that, with the old side still paused.
    std::function<Status()> run_hook;
  };

  // The caller holds the lock on the data folder. `options.source` is set.
  static Result<std::unique_ptr<Migration>> Open(io::FileSystem& files, config::Options options,
                                                 SnapshotTurns& turns);

  // Until a cutover or a finish (ok), a stop of `loop` (ok, after tidying up) or a failure.
  Status Run(net::Loop& loop, const OnLeg& on_leg);

  // The leg that runs now, for what concerns no other.
  [[nodiscard]] std::shared_ptr<Sidecar> leg() const { return leg_.Get(); }
  [[nodiscard]] Report report() const;
  Status WaitInSync(net::Loop& loop, Millis timeout);
  Result<Findings> Verify(net::Loop& loop, const config::VerifyOptions& options,
                          const VerifyObserver& observer);
  Result<CutoverOutcome> Cutover(net::Loop& loop, const config::CutoverOptions& options,
                                 const CutoverProgress& progress, const CutoverConsent& consent);
  // As one of several. `decision` gives kGone if it could not be heard. Run returns only once the
  // sidecar has been dismissed.
  Result<CutoverOutcome> CutOverJointly(net::Loop& loop, const config::CutoverOptions& options,
                                        const JointOrder& order, const CutoverProgress& progress,
                                        const CutoverConsent& consent,
                                        const CutoverConsent& decision);
  // For such a cutover that was cut short, or is over.
  Status Settle(net::Loop& loop, const JointOrder& order, Millis timeout);
  // If the migration runs in that direction already, it only has the clients moved.
  Result<CutoverOutcome> Switch(net::Loop& loop, const SwitchRequest& request);
  // Stops following, and removes what is ours from the idle side, but for its fence.
  Status Finish(net::Loop& loop);
  Result<gateway::GatewayOrder> AnswerGateway(net::Loop& loop,
                                              const gateway::GatewayAnswer& question);

 private:
  class Turn;

  Migration(io::FileSystem& files, config::Options options, SnapshotTurns& turns)
      : files_(files),
        given_(std::move(options)),
        turns_(turns),
        file_(files, given_.dir),
        promise_(files, given_.dir) {}

  Status CheckSameMigration() const;
  std::shared_ptr<Sidecar> MakeLeg(uint64_t leg, bool fenced);
  Status RunLegs(net::Loop& loop, const OnLeg& on_leg);
  // Gives whether the migration goes on.
  Result<bool> KeepPromise(net::Loop& loop);
  Status RenewFirstLeg(net::Loop& loop);
  Status RefuseCutover(bool force) const;
  Status RunLeg(net::Loop& loop, const OnLeg& on_leg);
  Status HandOn(net::Loop& loop, std::shared_ptr<Sidecar> next);
  Result<CutoverOutcome> MoveClientsAgain(net::Loop& loop, const SwitchRequest& request);
  void InterruptUsers();
  Status TidyUp(net::Loop& loop);
  Status CheckAfterLapse(net::Loop& loop);
  // Runs `work` on the present leg. A switch interrupts it, which gives kGone.
  Status OnPresentLeg(net::Loop& loop, const std::function<Status(Sidecar&)>& work);

  io::FileSystem& files_;
  const config::Options given_;
  SnapshotTurns& turns_;
  SwitchFile file_;
  JointPromise promise_;
  std::atomic<bool> cut_over_ = false;  // Jointly.
  std::atomic<bool> in_doubt_ = false;
  Guarded<std::optional<JointOrder::Verdict>> verdict_;
  std::atomic<bool> ended_ = false;
  IdleSide idle_side_{given_, file_};
  Gateways gateways_{files_, given_, file_};
  Guarded<std::shared_ptr<Sidecar>> leg_;
  Guarded<std::set<net::Loop*>> users_;  // Of the present leg.
  std::atomic<bool> leg_runs_ = false;
  std::atomic<bool> handing_over_ = false;  // A cutover, a switch or a finish is under way.
  std::atomic<bool> done_ = false;
  net::Notifier changes_;
};

}  // namespace keyferry::migrate

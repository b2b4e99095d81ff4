// One switch: whether it may be made, and the steps that it adds to a cutover.
#pragma once

#include <memory>

#include "migrate/handover/gateways/gateways.h"
#include "migrate/handover/idle_side.h"
#include "migrate/handover/sentinel_view.h"
#include "migrate/job/sidecar.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class Switchover final : public SwitchSteps {
 public:
  // What it needs of the migration.
  struct Host {
    io::FileSystem& files;
    const config::Options& given;
    SwitchFile& file;
    IdleSide& idle_side;
    Gateways& gateways;
    // A leg that is not running yet.
    std::function<std::shared_ptr<Sidecar>(uint64_t leg, bool fenced)> make_leg;
    // Ends the present leg, and makes that one, if any, the next to run.
    std::function<Status(std::shared_ptr<Sidecar>)> hand_on;
    // Has the hook run. An error leaves it to be run again.
    std::function<Status()> run_hook;
  };

  Switchover(net::Loop& loop, Host host, Sidecar& present, const config::SwitchOptions& options,
             const config::CutoverOptions& cutover);
  ~Switchover() override;
  Switchover(const Switchover&) = delete;
  Switchover& operator=(const Switchover&) = delete;

  // Changes nothing. A problem among the findings refuses the switch, unless it is forced; an error
  // refuses it in any case.
  Result<check::FindingList> Assess();
  // Of how long writes would wait, apart from the hook.
  Result<Millis> EstimatePause();

  Status Attach() override;
  [[nodiscard]] bool holds_clients() const override { return host_.gateways.any(); }
  Status HoldClients(CutoverOutcome& outcome) override;
  Status ParkClients(CutoverOutcome& outcome) override;
  Status RaiseFence() override;
  Status MarkStart() override;
  Status CallOff() override;
  Status Commit() override;
  Status MoveClients(CutoverOutcome& outcome) override;
  // After MoveClients, once the pause is lifted.
  Status Conclude();

 private:
  Status AssessFence(check::FindingList& findings);
  Status AssessWayBack(RedisClient& source, RedisClient& target);
  void AssessTraffic(check::FindingList& findings) const;
  Status RecordIntent();
  [[nodiscard]] bool fences() const { return options_.fence != config::FenceMode::kNone; }
  [[nodiscard]] config::Login holder() const;

  net::Loop& loop_;
  Host host_;
  Sidecar& present_;
  const LegParts leg_;
  const config::SwitchOptions options_;
  const Millis timeout_;
  const bool force_;
  const SwitchRecord before_;
  Servers old_side_;
  Servers new_side_;
  SentinelView old_sentinels_;
  SentinelView new_sentinels_;
  std::optional<config::SelectionOptions> selection_back_;
  std::atomic<bool> watched_ = false;
  bool intended_ = false;
  bool hook_ran_ = false;
  bool moved_ = false;
  bool watching_ = false;
  std::shared_ptr<Sidecar> next_;
  Guarded<std::set<std::string>> fenced_runs_;
  std::vector<SwitchRecord::Start> starts_;
};

// Of the first leg, its record stays, so that no earlier release takes the folder for a new one.
Status RemoveEarlierLeg(io::FileSystem& files, const SwitchFile& file, uint64_t kept);

}  // namespace keyferry::migrate

// A migration's end of the link to its gateways: it tells them which side is serving, takes them
// through a switch, and finds the clients that go round them.
#pragma once

#include "config/options.h"
#include "core/net/periodic_task.h"
#include "migrate/handover/gateways/roll_call.h"
#include "migrate/handover/gateways/side_survey.h"
#include "migrate/handover/switch_record.h"
#include "migrate/report/cutover_outcome.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

// Safe from any thread; a call waits on the loop that it is given.
class Gateways {
 public:
  Gateways(io::FileSystem& files, const config::Options& given, const SwitchFile& switches)
      : files_(files), given_(given), switches_(switches) {}

  // After the record of the switches.
  Status Load();
  // `id` is the migration's, or empty while its servers have not been accepted. kUsage if no
  // gateway can work with this migration.
  Result<gateway::GatewayOrder> Answer(net::Loop& loop, const gateway::GatewayAnswer& question,
                                       const std::string& id);
  [[nodiscard]] bool any() const;
  // Known once they hold their clients.
  [[nodiscard]] bool have_subscribers() const;
  void AddTo(Report& report) const;

  // The steps of a switch. Each gateway first tries its clients' logins on the idle side.
  Status Prepare(net::Loop& loop, const RollCall::Terms& terms, bool dry_run,
                 check::FindingList& findings);
  // kHold or kPark. A gateway that is passed over is named in a warning.
  Status Take(net::Loop& loop, gateway::SwitchStep step, CutoverOutcome& outcome);
  // Whether the switch was made or not: has them go on with the side that the record names.
  void Reopen(bool may_be_fenced);
  // Until they have heard that they are released, or are given up on.
  void AwaitServing(net::Loop& loop);

 private:
  struct Shared {
    RollCall roll;
    GatewayFile file;
    Status surveyed{Code::kRetry, "its servers have not answered yet"};
    DirectClients direct{.unknown = "they have not been counted yet"};
    bool counts_at_any_cost = false;
  };
  class Survey;

  [[nodiscard]] Status CheckPossible() const;
  [[nodiscard]] Status CheckSameKind() const;
  Status Enrol(net::Loop& loop, const gateway::GatewayAnswer& question, const std::string& id);
  Status Save();
  void StartSurvey();
  // Waits for a condition that time alone may bring about.
  Status Await(net::Loop& loop, const std::function<bool(Shared&)>& holds, Millis timeout);
  Result<RollCall::Tally> AwaitTally(net::Loop& loop);
  void Change(const std::function<void(Shared&)>& change);

  io::FileSystem& files_;
  const config::Options& given_;
  const SwitchFile& switches_;
  mutable Guarded<Shared> shared_;
  std::mutex saving_;
  GatewayFile saved_;
  net::Notifier changes_;
  std::once_flag survey_started_;
  net::PeriodicTask survey_;
};

}  // namespace keyferry::migrate

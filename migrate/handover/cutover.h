// Hands the target over to the application: the order of the steps, and what calls it off.
#pragma once

#include "migrate/reconcile/catch_up.h"
#include "migrate/reconcile/key_counts.h"
#include "migrate/report/cutover_outcome.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

// What a cutover needs of the migration. Each wait ends with kTimeout at `give_up`.
class CutoverSteps {
 public:
  struct SourceMaster {
    config::Address address;
    bool in_cluster = false;
    bool watched = false;  // By Sentinel, as far as is known.
  };
  struct Source {
    std::vector<SourceMaster> masters;
    bool shared = false;  // Another sidecar's cutover may rely on a pause of the same servers.
  };
  // Since the process started.
  struct Activity {
    uint64_t client_writes = 0;
    uint64_t keys_repaired_by_deleting = 0;
  };

  virtual ~CutoverSteps() = default;

  virtual Report report() = 0;
  virtual Activity activity() = 0;
  // What is in the way of being in sync, by the last look at both sides or by a fresh one.
  virtual Status Obstacle() = 0;
  virtual Status LookAfresh(SteadyTime give_up) = 0;

  // Until all that the source has written is on the target, repairs and sweeps included.
  virtual Status CatchUp(SteadyTime give_up, Excused excused) = 0;
  // The same for the stream alone, but up to the master where a replica is followed.
  virtual Status ReachMasters(SteadyTime give_up) = 0;
  virtual Status Recount(SteadyTime give_up) = 0;
  // Does what would lengthen the pause.
  virtual Result<Source> Prepare() = 0;
  virtual Status CopyAllEntriesRead() = 0;

  // From the first count on the replays stand still, until Undo or Finish.
  virtual Result<KeyCounts> Count(CountKeysRequest::Then then, Millis timeout) = 0;
  // Of the groups that have moved since CopyAllEntriesRead.
  virtual Status CopyLatestEntriesRead() = 0;
  virtual Result<ReleaseCounts> ReleaseDeadlines() = 0;
  // Has the deadlines held again, and the replays go on.
  virtual Status Undo() = 0;
  // Durable. After it there is no way back.
  virtual Status Commit() = 0;
  // Ends the replays, and takes the bookkeeping off the target.
  virtual Status Finish() = 0;
  // Durable.
  virtual Status RecordFinished() = 0;
};

// What a switch adds to a cutover.
class SwitchSteps {
 public:
  virtual ~SwitchSteps() = default;

  // Before the pause: starts to receive the target's stream.
  virtual Status Attach() = 0;
  // Whether gateways will stop the clients' writes, which matters where the source cannot pause.
  [[nodiscard]] virtual bool holds_clients() const = 0;
  // Before the pause: has the gateways pass on no more commands.
  virtual Status HoldClients(CutoverOutcome& outcome) = 0;
  // Once nothing writes: has them take their blocked clients off the source.
  virtual Status ParkClients(CutoverOutcome& outcome) = 0;
  // With the target complete.
  virtual Status RaiseFence() = 0;
  // Has the target's replicas catch up, and notes where the way back starts.
  virtual Status MarkStart() = 0;
  // Undoes all those, while the source is still paused.
  virtual Status CallOff() = 0;
  // Durable. After it a restart goes on with the switch.
  virtual Status Commit() = 0;
  // Ends the old direction, opens the target to the clients, and takes them off the source.
  virtual Status MoveClients(CutoverOutcome& outcome) = 0;
};

// After an error the source takes writes again and the migration runs on. After success the
// replays have ended, and the folder says so. A cutover leaves the source paused, and a switch not.
// `decision` is asked last of all. If it gives kGone, the cutover is in doubt: nothing is undone,
// the source stays paused, and that is the result. So is any later failure.
Result<CutoverOutcome> RunCutover(net::Loop& loop, CutoverSteps& steps,
                                  const config::CutoverOptions& options,
                                  const CutoverProgress& progress, const CutoverConsent& consent,
                                  SwitchSteps* switching = nullptr,
                                  const CutoverConsent& decision = {});

}  // namespace keyferry::migrate

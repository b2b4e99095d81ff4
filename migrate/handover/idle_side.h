// Looks after the side that no longer serves: keeps its fence up, and sees who still uses it.
#pragma once

#include <map>
#include <memory>

#include "config/options.h"
#include "core/net/periodic_task.h"
#include "migrate/handover/fence.h"
#include "migrate/handover/servers.h"
#include "migrate/handover/stray_watch.h"
#include "migrate/handover/switch_record.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

// Safe from any thread, but for Start and Stop.
class IdleSide {
 public:
  IdleSide(const config::Options& given, SwitchFile& file) : given_(given), file_(file) {}
  ~IdleSide() { Stop(); }

  // For the leg that the record names now. It also finishes what a switch has left undone.
  void Start();
  void Stop();
  // Until the fence is up and the clients are closed, or else the watch for strays is running.
  Status AwaitReady(net::Loop& loop, Millis timeout);

  // The switch itself has raised it.
  void NoteFenceSeen() { fence_seen_ = true; }
  // Whether the idle side's master has restarted, and taken writes before it was fenced again.
  [[nodiscard]] bool expects_strays() const { return facts_.Get().expects_strays; }
  void ExpectNoMoreStrays() {
    facts_.With([](Facts& facts) { facts.expects_strays = false; });
  }
  void AddTo(Report& report) const;

 private:
  class Round;
  struct Facts {
    bool ready = false;
    bool expects_strays = false;
    Status fence;
    std::vector<std::string> warnings;
    uint64_t clients = 0;
    std::vector<std::string> first_clients;
  };

  const config::Options& given_;
  SwitchFile& file_;
  Guarded<Facts> facts_;
  std::atomic<bool> fence_seen_ = false;  // By this process, so that its fall is no one's decision.
  net::Notifier changes_;
  net::PeriodicTask task_;
};

}  // namespace keyferry::migrate

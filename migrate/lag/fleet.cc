#include "migrate/lag/fleet.h"

#include <sys/resource.h>

#include <algorithm>
#include <deque>
#include <list>
#include <set>
#include <system_error>

#include "core/base/text.h"
#include "migrate/lag/visit.h"

namespace keyferry::lag {
namespace {

constexpr rlim_t kMostAtOnce = 1024;
// A loop and a connection take six, and some replicas are asked too.
constexpr rlim_t kDescriptorsPerVisit = 10;

size_t VisitsAtOnce() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  return std::clamp<rlim_t>(files.rlim_cur / kDescriptorsPerVisit, 1, kMostAtOnce);
}

// The visits of one survey, which grow as they lead to others. Safe from any thread.
class Itinerary {
 public:
  void Add(const config::Address& address, bool given) {
    const std::lock_guard lock(mutex_);
    if (visits_.size() < kMaxServers && known_.insert(address.ToString()).second) {
      visits_.push_back({address, given});
    }
  }
  // Null if all have been handed out.
  Visit* Next() {
    const std::lock_guard lock(mutex_);
    return next_ < visits_.size() ? &visits_[next_++] : nullptr;
  }
  // Once no other thread is left.
  std::deque<Visit>& visits() { return visits_; }

 private:
  std::mutex mutex_;
  std::deque<Visit> visits_;
  std::set<std::string> known_;
  size_t next_ = 0;
};

void AddStray(const Stray& stray, MasterReport& master) {
  if (stray.believes_attached && (!master.replicas.empty() || !master.error.empty())) return;
  const auto listed =
      std::ranges::find(master.replicas, stray.replica.address, &ReplicaReport::address);
  if (listed == master.replicas.end()) master.replicas.push_back(stray.replica);
}

// A master that was found under a second name is reported once.
std::vector<MasterReport> Collect(std::deque<Visit>& visits) {
  std::vector<MasterReport> masters;
  std::map<std::string, size_t> by_run_id;
  std::map<std::string, size_t> by_address;
  for (Visit& visit : visits) {
    if (!visit.report) continue;
    const auto [first, fresh] = by_run_id.try_emplace(visit.run_id, masters.size());
    const bool repeat = !fresh && !visit.given && !visit.run_id.empty();
    by_address[visit.address.ToString()] = repeat ? first->second : masters.size();
    if (!repeat) masters.push_back(std::move(*visit.report));
  }
  for (const Visit& visit : visits) {
    for (const Stray& stray : visit.strays) {
      const auto master = by_address.find(stray.master.ToString());
      if (master != by_address.end()) AddStray(stray, masters[master->second]);
    }
  }
  return masters;
}

}  // namespace

Result<FleetReport> Fleet::Survey(net::Loop& loop) {
  const SteadyTime start = SteadyNow();
  std::map<std::string, MasterTimeline> earlier = std::exchange(timelines_, {});
  Itinerary itinerary;
  for (const config::Address& address : addresses_) itinerary.Add(address, true);
  const auto found = [&](const config::Address& address) {
    itinerary.Add(address, false);
    loop.Wake();
  };

  const size_t at_once = VisitsAtOnce();
  std::atomic<size_t> running = 0;
  std::list<net::Worker> workers;
  const auto launch = [&](Visit& visit) {
    const std::string name = visit.address.ToString();
    MasterTimeline& timeline = timelines_[name] = std::move(earlier[name]);
    ++running;
    try {
      workers.emplace_back("lag-master", [&](net::Loop& own) {
        PayVisit(own, visit, options_, timeline, found);
        --running;
        loop.Wake();
      });
    } catch (const std::system_error&) {
      --running;
      visit.report = {Printable(name), "no thread could be started to ask it"};
    }
  };
  const auto finished = [&] {
    workers.remove_if([](const net::Worker& worker) { return worker.finished(); });
    while (running < at_once && !loop.stopping()) {
      // Read first: with none running, nobody can add to the itinerary.
      const bool idle = running == 0;
      Visit* visit = itinerary.Next();
      if (visit == nullptr) return idle;
      launch(*visit);
    }
    return false;
  };
  const Status status = loop.WaitUntil(finished, net::kForever);
  for (net::Worker& worker : workers) worker.loop().RequestStop();
  workers.clear();
  KF_TRY(status);
  return FleetReport{WallNow(), Since(start), Collect(itinerary.visits())};
}

}  // namespace keyferry::lag

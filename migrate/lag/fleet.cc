#include "migrate/lag/fleet.h"

#include <sys/resource.h>

#include <algorithm>
#include <deque>
#include <functional>
#include <list>
#include <set>
#include <system_error>

#include "core/base/text.h"
#include "core/client/node.h"
#include "core/client/sentinel.h"
#include "core/client/topology.h"
#include "migrate/lag/inspection.h"
#include "migrate/lag/witness.h"

namespace keyferry::lag {
namespace {

// A replica that was heard of elsewhere, to be reported if its master does not list it.
struct Stray {
  config::HostPort master;
  ReplicaReport replica;
  // Then any replica that the master lists may be this one, under another address.
  bool believes_attached = false;
};

struct Visit {
  config::Address address;
  bool given = false;  // By the operator, rather than found.

  // Nothing where the address only leads elsewhere, as a sentinel's does.
  std::optional<MasterReport> report;
  std::string run_id;
  std::vector<Stray> strays;
  std::vector<config::Address> leads;
};

using Found = std::function<void(const config::Address&)>;

Stray StrayOf(config::HostPort master, std::string_view replica, std::string evidence) {
  return {std::move(master),
          {.address = Printable(replica),
           .attached = false,
           .verdict = Verdict::kStalled,
           .evidence = std::move(evidence)}};
}

Result<ClusterNodes> AskForNodes(Node& client, const config::HostPort& asked) {
  KF_ASSIGN(const Reply reply, client.Call({"CLUSTER", "NODES"}));
  KF_ASSIGN(auto nodes, ParseClusterNodes(reply.text(), asked));
  if (!HasHostnames(nodes)) return nodes;
  client.Queue({"CLUSTER", "SLOTS"});
  KF_ASSIGN(const Reply slots, client.Read());
  if (PrefersHostnames(slots, nodes)) UseHostnames(nodes);
  return nodes;
}

Status FollowCluster(Node& client, Visit& visit, const Found& found) {
  KF_ASSIGN(const auto nodes, AskForNodes(client, visit.address.tcp));
  for (const ClusterNode& node : nodes) {
    if (node.address.port == 0) continue;
    if ((node.slots | node.moving).any() && !node.myself) found(visit.address.At(node.address));
    if (!node.failed) continue;
    const auto master = std::ranges::find(nodes, node.master_id, &ClusterNode::id);
    if (master == nodes.end()) continue;
    // A master lists its replicas by IP address.
    visit.strays.push_back(StrayOf(master->myself ? visit.address.tcp : master->address,
                                   config::HostPort{node.ip, node.address.port}.ToString(),
                                   "it is not attached, and the cluster marks it as failed"));
  }
  return {};
}

Status FollowSentinel(Node& client, const Visit& visit, const Found& found) {
  KF_ASSIGN(const Reply masters, client.Call({"SENTINEL", "masters"}));
  if (masters.size() == 0) return {Code::kFailed, "this sentinel watches no master"};
  for (const Reply& master : masters) {
    found(visit.address.At({std::string(master.Field("ip").text()),
                            ParseInt<uint16_t>(master.Field("port").text()).value_or(0)}));
  }
  return {};
}

// A replica's lag is known to its master.
void FollowReplica(const resp::Info& info, Visit& visit, const Found& found) {
  const config::HostPort master{std::string(info.Text("master_host")),
                                ParseInt<uint16_t>(info.Text("master_port")).value_or(0)};
  found(visit.address.At(master));
  const bool up = info.Text("master_link_status") == "up";
  Stray stray = StrayOf(master, visit.address.ToString(),
                        up ? "it says its link is up, but the master lists no replica"
                           : "it is not attached, and says its link is down");
  stray.believes_attached = up || info.Number("master_sync_in_progress") == 1;
  visit.strays.push_back(std::move(stray));
}

Result<std::unique_ptr<Node>> Connect(net::Loop& loop, const config::Address& address,
                                      Millis timeout) {
  auto client = Node::Open(loop, address, timeout);
  // A sentinel often lacks the password of the servers that it watches.
  if (client.status().Is(Code::kFailed) && !address.login.password.empty()) {
    config::Address as_sentinel = address;
    as_sentinel.login = address.sentinel_login;
    auto sentinel = Node::Open(loop, as_sentinel, timeout);
    if (sentinel.ok()) {
      const Result<Reply> info = (*sentinel)->Call({"INFO", "server"});
      if (info.ok() && IsSentinel(resp::Info(info->text()))) return sentinel;
    }
  }
  return client;
}

Status Attempt(net::Loop& loop, Visit& visit, const InspectOptions& options,
               MasterTimeline& timeline, const Found& found) {
  if (visit.address.kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, LocateMaster(loop, visit.address));
    found(master);
    return {};
  }
  KF_ASSIGN(const auto client, Connect(loop, visit.address, options.timeout));
  client->set_reply_limit(kMaxAnswerBytes);
  KF_ASSIGN(const Reply reply, client->Call({"INFO"}));
  const resp::Info info(reply.text());
  if (IsSentinel(info)) return FollowSentinel(*client, visit, found);
  if (info.Text("role").empty()) return {Code::kFailed, "its INFO says nothing of replication"};
  visit.run_id = info.Text("run_id");
  if (visit.given && info.Number("cluster_enabled") == 1) {
    KF_TRY(FollowCluster(*client, visit, found).In("CLUSTER NODES"));
  }
  if (visit.given && info.Text("role") == "slave") {
    FollowReplica(info, visit, found);
    if (ListReplicas(info).empty()) return {};
  }
  KF_ASSIGN(visit.report, Inspect(*client, visit.address, info, options, timeline));
  return {};
}

// Fills in `visit`. Masters that it learns of go to `found` at once, before any watching. If it
// fails, those are the ones that it led to the last time.
void PayVisit(net::Loop& loop, Visit& visit, const InspectOptions& options,
              MasterTimeline& timeline, const Found& found) {
  std::vector<config::Address> leads;
  const Status status =
      Attempt(loop, visit, options, timeline, [&](const config::Address& address) {
        leads.push_back(address);
        found(address);
      });
  if (status.ok()) visit.leads = std::move(leads);
  if (!status.ok()) {
    visit.report = MasterReport{.error = Printable(status.message())};
    std::ranges::for_each(visit.leads, found);
  }
  if (visit.report) visit.report->address = Printable(visit.address.ToString());
}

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
    visit.leads = leads_[name];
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
  leads_.clear();
  for (const Visit& visit : itinerary.visits()) leads_[visit.address.ToString()] = visit.leads;
  std::vector<MasterReport> masters = Collect(itinerary.visits());
  replicas_.Complete(masters);
  for (MasterReport& master : masters) {
    if (master.error.empty())
      master.missing_replicas = min_replicas_ - std::min(min_replicas_, master.attached());
  }
  return FleetReport{WallNow(), Since(start), std::move(masters)};
}

}  // namespace keyferry::lag

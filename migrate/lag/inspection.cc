#include "migrate/lag/inspection.h"

#include <algorithm>
#include <map>

#include "core/base/text.h"
#include "migrate/lag/witness.h"

namespace keyferry::lag {
namespace {

constexpr Millis kLookPeriod{100};
// How long a probe waits for slow replicas to subscribe.
constexpr Millis kProbeDelay{300};
// Each takes a thread.
constexpr size_t kMaxWitnesses = 16;

// All that is known of one replica.
struct Trail {
  LagEvidence evidence;
  std::unique_ptr<Witness> witness;
  Judgement judgement;
  bool open = true;  // The last look gave no firm verdict, even if an earlier one did.
};

// Whether the master's two figures are too little to judge by.
bool NeedsMoreEvidence(const Listed& listed) {
  return listed.online() && (!listed.has_acked() || listed.lag_seconds > 1);
}

class Inspection {
 public:
  Inspection(Node& client, const config::Address& master, const InspectOptions& options,
             MasterTimeline& timeline)
      : client_(client), master_(master), options_(options), timeline_(timeline) {}

  Result<MasterReport> Run(resp::Info info) {
    timeline_.Follow(fmt::format("{} {}", info.Text("run_id"), info.Text("master_replid")));
    // Elsewhere a message does not travel in the replication stream.
    if (options_.probe && info.Text("role") == "master" && info.Number("cluster_enabled") != 1) {
      channel_ = fmt::format("__keyferry__:probe:{:016x}", RandomId());
    }
    by_type_ = info.version() >= resp::Version{5};
    if (std::ranges::any_of(ListReplicas(info), NeedsMoreEvidence)) KF_TRY(AskAboutSync());
    const SteadyTime start = SteadyNow();
    while (true) {
      const SteadyTime time = SteadyNow();
      KF_TRY(Look(info, time));
      if (Settled() || time - start >= options_.window) return Conclude();
      KF_TRY(Probe(Since(start)));
      KF_TRY(client_.stream().loop().Sleep(Until(time + kLookPeriod)));
      KF_ASSIGN(const Reply reply, client_.Call({"INFO", "replication"}));
      info = resp::Info(reply.text());
    }
  }

 private:
  Status Look(const resp::Info& info, SteadyTime time) {
    offset_ = OffsetIn(info, "master_repl_offset");
    if (offset_) timeline_.Record(time, *offset_);
    std::vector<Listed> replicas = ListReplicas(info);
    if (std::ranges::any_of(replicas, NeedsMoreEvidence)) KF_TRY(AddLinks(replicas));

    // Replicas that announce no port share an address, and are told apart by their order.
    std::map<config::HostPort, std::vector<Listed>> groups;
    for (Listed& listed : replicas) groups[listed.address].push_back(std::move(listed));
    for (auto& [address, trails] : trails_) {
      const auto group = groups.find(address);
      if (group == groups.end() || group->second.size() != trails.size()) trails.clear();
    }
    for (auto& [address, group] : groups) {
      std::vector<Trail>& trails = trails_[address];
      trails.resize(group.size());
      for (size_t i = 0; i < group.size(); ++i) Extend(trails[i], std::move(group[i]), time);
    }
    return {};
  }

  Status AskAboutSync() {
    client_.Queue({"INFO", "commandstats"});
    KF_ASSIGN(const Reply reply, client_.Read());
    const resp::Info calls(reply.text());
    never_synced_ = !calls.Text("cmdstat_psync").empty() && calls.Text("cmdstat_sync").empty();
    return {};
  }

  Status AddLinks(std::vector<Listed>& replicas) {
    if (!may_list_clients_) return {};
    by_type_ ? client_.Queue({"CLIENT", "LIST", "TYPE", "slave"})
             : client_.Queue({"CLIENT", "LIST"});
    KF_ASSIGN(const Reply reply, client_.Read());
    may_list_clients_ = !reply.is_error();
    if (may_list_clients_) AttachLinks(reply.text(), replicas);
    return {};
  }

  void Extend(Trail& trail, Listed listed, SteadyTime time) {
    if (listed.link && !trail.evidence.sightings.empty()) {
      const std::optional<ListedLink>& earlier = trail.evidence.sightings.back().listed.link;
      if (earlier && earlier->from != listed.link->from) trail = Trail();  // It has reconnected.
    }
    Sighting& sighting = trail.evidence.sightings.emplace_back(Sighting{time, offset_, listed});
    if (NeedsMoreEvidence(listed) && listed.link) {
      sighting.socket =
          FindLocalSocket(listed.link->from, listed.link->to.value_or(client_.stream().peer()));
    }
    if (trail.witness != nullptr) trail.evidence.testimony = trail.witness->testimony();
    trail.evidence.never_synced = never_synced_;
    Judgement judgement = Judge(trail.evidence, timeline_, options_.limits);
    trail.open = !judgement.settled;
    // A verdict stands while other replicas are watched, unless another as firm replaces it.
    if (judgement.settled || !trail.judgement.settled) trail.judgement = std::move(judgement);

    if (trail.witness == nullptr && !trail.judgement.settled && NeedsMoreEvidence(listed) &&
        listed.address.port != 0 && witnesses_ < kMaxWitnesses) {
      trail.witness =
          std::make_unique<Witness>(master_.At(listed.address), channel_, options_.timeout);
      ++witnesses_;
    }
    if (trail.witness != nullptr) trail.witness->Prompt(offset_);
  }

  // Also gives an idle master something to send, by which a replica's reading can be seen.
  Status Probe(Millis watched) {
    if (channel_.empty() || probed_) return {};
    bool wanted = false;
    std::vector<Witness*> listeners;
    for (const auto& [address, trails] : trails_) {
      for (const Trail& trail : trails) {
        wanted = wanted || trail.judgement.report.acks != true;
        if (trail.witness != nullptr) listeners.push_back(trail.witness.get());
      }
    }
    if (!wanted || (watched < kProbeDelay && !std::ranges::all_of(listeners, &Witness::ready))) {
      return {};
    }
    probed_ = true;
    std::erase_if(listeners, [](const Witness* witness) { return !witness->ready(); });
    const SteadyTime sent = SteadyNow();
    client_.Queue({"PUBLISH", channel_, "probe"});
    KF_ASSIGN(const Reply reply, client_.Read());
    if (reply.is_error()) return {};
    for (Witness* witness : listeners) witness->NoteProbe(sent);
    return {};
  }

  [[nodiscard]] bool Settled() const {
    return std::ranges::all_of(trails_, [](const auto& entry) {
      return std::ranges::none_of(entry.second, &Trail::open);
    });
  }

  MasterReport Conclude() {
    MasterReport report{.offset = offset_};
    for (auto& [address, trails] : trails_) {
      for (Trail& trail : trails) {
        ReplicaReport& replica = report.replicas.emplace_back(std::move(trail.judgement.report));
        if (trail.judgement.settled || replica.verdict == Verdict::kUnknown ||
            replica.verdict == Verdict::kSyncing) {
          continue;
        }
        replica.verdict = Verdict::kUnknown;
        replica.evidence = "it was watched too briefly to be sure, but " + replica.evidence;
      }
    }
    return report;
  }

  Node& client_;
  const config::Address& master_;
  const InspectOptions& options_;
  MasterTimeline& timeline_;

  std::string channel_;  // Empty if there is to be no probe.
  bool probed_ = false;
  bool by_type_ = false;
  bool never_synced_ = false;
  bool may_list_clients_ = true;
  size_t witnesses_ = 0;
  std::optional<Offset> offset_;
  std::map<config::HostPort, std::vector<Trail>> trails_;
};

}  // namespace

Result<MasterReport> Inspect(Node& client, const config::Address& master, resp::Info info,
                             const InspectOptions& options, MasterTimeline& timeline) {
  return Inspection(client, master, options, timeline).Run(std::move(info));
}

}  // namespace keyferry::lag

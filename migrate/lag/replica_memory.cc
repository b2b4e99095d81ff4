#include "migrate/lag/replica_memory.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "core/base/clock.h"

namespace keyferry::lag {

void ReplicaMemory::Note(const std::vector<MasterReport>& masters) {
  // A replica that has turned up in another place is not gone.
  std::map<std::string, std::string> places;
  for (const MasterReport& master : masters) {
    if (master.error.empty()) places.try_emplace(master.address, master.address);
    for (const ReplicaReport& replica : master.replicas) {
      if (replica.attached && !replica.address.ends_with(":0"))
        places[replica.address] = master.address;
    }
  }
  for (auto& [master, replicas] : by_master_) {
    for (auto& [address, times] : replicas)
      std::erase_if(times,
                    [&](SteadyTime seen) { return forget_after_ && Since(seen) > *forget_after_; });
    std::erase_if(replicas, [&, &own = master](const auto& replica) {
      const auto place = places.find(replica.first);
      return replica.second.empty() || (place != places.end() && place->second != own);
    });
  }
  for (const MasterReport& master : masters) {
    Replicas& known = by_master_[master.address];
    std::map<std::string, size_t> counts;
    for (const ReplicaReport& replica : master.replicas) {
      if (!replica.attached || (known.size() >= kMostPerMaster && !known.contains(replica.address)))
        continue;
      std::vector<SteadyTime>& seen = known[replica.address];
      const size_t nth = counts[replica.address]++;
      seen.resize(std::max(seen.size(), nth + 1));
      seen[nth] = SteadyNow();
    }
  }
  std::erase_if(by_master_, [](const auto& master) { return master.second.empty(); });
}

void ReplicaMemory::AddGone(MasterReport& master) {
  const auto known = by_master_.find(master.address);
  if (known == by_master_.end() || !master.error.empty()) return;
  for (const auto& [address, seen] : known->second) {
    for (size_t nth = std::ranges::count(master.replicas, address, &ReplicaReport::address);
         nth < seen.size(); ++nth) {
      master.replicas.push_back(
          {.address = address,
           .attached = false,
           .verdict = Verdict::kStalled,
           .evidence =
               fmt::format("it is gone; the master last listed it {} s ago",
                           std::chrono::floor<std::chrono::seconds>(Since(seen[nth])).count())});
    }
  }
}

void ReplicaMemory::Complete(std::vector<MasterReport>& masters) {
  Note(masters);
  std::map<std::string, std::string> silent;
  for (MasterReport& master : masters) {
    AddGone(master);
    if (!master.error.empty()) silent[master.address] = master.error;
  }
  std::set<std::string> replicas;
  for (MasterReport& master : masters) {
    for (ReplicaReport& replica : master.replicas) {
      const auto error = silent.find(replica.address);
      if (error == silent.end()) continue;
      replicas.insert(replica.address);
      if (replica.verdict != Verdict::kStalled)
        replica.evidence = "it does not answer: " + error->second;
      replica.verdict = Verdict::kStalled;
    }
  }
  std::erase_if(masters, [&](const MasterReport& master) {
    return replicas.contains(master.address) && master.replicas.empty();
  });
}

}  // namespace keyferry::lag

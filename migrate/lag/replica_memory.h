// The replicas that earlier surveys have seen, so that one which vanishes stays a problem.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "migrate/lag/fleet_report.h"

namespace keyferry::lag {

class ReplicaMemory {
 public:
  static constexpr size_t kMostPerMaster = 1000;

  explicit ReplicaMemory(std::optional<Millis> forget_after) : forget_after_(forget_after) {}

  // Adds the replicas that are gone, and moves a known replica that does not answer from among the
  // masters to under its own.
  void Complete(std::vector<MasterReport>& masters);

 private:
  // When each was last attached. Those that announce no port share an address.
  using Replicas = std::map<std::string, std::vector<SteadyTime>>;

  void Note(const std::vector<MasterReport>& masters);
  void AddGone(MasterReport& master);

  std::optional<Millis> forget_after_;
  std::map<std::string, Replicas> by_master_;
};

}  // namespace keyferry::lag

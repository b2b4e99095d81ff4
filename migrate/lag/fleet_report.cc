#include "migrate/lag/fleet_report.h"

#include <algorithm>

namespace keyferry::lag {

size_t FleetReport::Count(Verdict verdict) const {
  size_t count = 0;
  for (const MasterReport& master : masters) {
    count += std::ranges::count(master.replicas, verdict, &ReplicaReport::verdict);
  }
  return count;
}

size_t FleetReport::unreachable() const {
  return std::ranges::count_if(masters, [](const auto& master) { return !master.error.empty(); });
}

size_t MasterReport::attached() const {
  return std::ranges::count_if(replicas, &ReplicaReport::attached);
}

size_t FleetReport::short_of_replicas() const {
  return std::ranges::count_if(masters,
                               [](const auto& master) { return master.missing_replicas > 0; });
}

bool FleetReport::healthy() const {
  return unreachable() == 0 && short_of_replicas() == 0 &&
         std::ranges::all_of(kVerdicts, [this](Verdict verdict) {
           return verdict == Verdict::kOk || Count(verdict) == 0;
         });
}

std::string_view VerdictName(Verdict verdict) {
  static constexpr std::array kNames = {"stalled", "behind", "unknown", "syncing", "ok"};
  return kNames.at(static_cast<size_t>(verdict));
}

std::string_view BasisName(Basis basis) {
  static constexpr std::array kNames = {"measured", "estimated", "at-least"};
  return kNames.at(static_cast<size_t>(basis));
}

}  // namespace keyferry::lag

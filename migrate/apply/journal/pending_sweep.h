// The slots in which any key may be wrong on the target, until a sweep has compared them all.
// Outside a cluster too, a key belongs to the slot that its name gives.
#pragma once

#include <atomic>
#include <mutex>
#include <string>

#include "migrate/apply/journal/data_folder.h"

namespace keyferry::migrate {

// Safe from any thread.
class PendingSweep {
 public:
  explicit PendingSweep(DataFolder& folder) : folder_(folder) {}
  // Takes up what an earlier process left.
  void Restore();

  // Durable if it succeeds; on a full disk the slots wait all the same. `why` is for the operator.
  Status Add(const SlotSet& slots, const std::string& why);

  // A sweep takes the slots that wait, and ends only once it has got through them. Slots that
  // are added meanwhile wait for the next.
  SlotSet BeginSweep();
  Status EndSweep();

  [[nodiscard]] bool any() const { return any_; }
  [[nodiscard]] bool Covers(std::string_view key) const;
  [[nodiscard]] std::string why() const;
  [[nodiscard]] SteadyTime last_added() const;

 private:
  Status Record(const SlotSet& slots);

  DataFolder& folder_;
  std::mutex recording_;  // Held across the sync, so that readers never wait for the disk.
  SlotSet recorded_;
  mutable std::mutex mutex_;
  std::atomic<bool> any_ = false;
  SlotSet waiting_;
  SlotSet sweeping_;
  std::string why_;
  SteadyTime last_added_;
};

}  // namespace keyferry::migrate

// Compares keys with the target, or overwrites them, at the offset where the source had them.
#pragma once

#include <functional>

#include "migrate/keys/compare.h"
#include "migrate/keys/writes.h"
#include "migrate/replay/live_source.h"

namespace keyferry::migrate {

struct CheckPlan {
  KeyReader::Parts parts = KeyReader::Parts::kValueAndDeadline;
  bool large = false;  // The source may take long over it.
  bool repair = false;
  bool reindex = false;  // The journal may know nothing of these keys' deadlines.
  // Not called for a key that was in doubt, which is simply repaired.
  std::function<void(const std::string& key, const Mismatch&)> on_mismatch;
};

class Repairer {
 public:
  Repairer(ShardState& shard, Servers& target, LiveSource& source, KeyWriter& writer)
      : shard_(shard), target_(target), source_(source), writer_(writer) {}

  // Repairs some of the oldest doubts. False if none is ready.
  Result<bool> RepairSome();
  // kRetry if a key's slot is on the move.
  Status Check(const KeyList& list, const CheckPlan& plan);

 private:
  Status Overwrite(const KeyList& list, bool large);
  Status CorrectDeadlines(const KeyList& list);
  Status CheckAt(const KeyList& list, const CheckPlan& plan, const KeyReader& source,
                 const std::vector<size_t>& keys);
  Status Write(Writes& writes, Db db, const std::string& key, const KeyState& state);
  [[nodiscard]] bool IsExpected(Db db, const std::string& key, const Mismatch& mismatch) const;
  Status Reindex(Db db, const std::string& key, const KeyState& truth, const KeyState& on_target);

  ShardState& shard_;
  Servers& target_;
  LiveSource& source_;
  KeyWriter& writer_;
};

}  // namespace keyferry::migrate

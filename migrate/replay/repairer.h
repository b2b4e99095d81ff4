// Reads keys from the source together with the offset at which they were true, replays up to that
// offset, and there compares them with the target or overwrites them. The replay stands still
// while the source is read, since both happen on its thread.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "migrate/keys/compare.h"
#include "migrate/keys/writes.h"
#include "migrate/replay/follower.h"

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
  Repairer(ShardState& shard, Servers& target, Follower& follower, KeyWriter& writer)
      : shard_(shard), target_(target), follower_(follower), writer_(writer) {}

  // Repairs some of the oldest doubts. False if none is ready.
  Result<bool> RepairSome();
  // kRetry if a key's slot is on the move.
  Status Check(const KeyList& list, const CheckPlan& plan);
  // The source's keys by database. The replay is left at the offset where that was so.
  Result<std::map<Db, uint64_t>> CountSourceKeys();
  // False if it cannot be asked.
  bool SourceIsAtLeast(resp::Version version);
  // For masters of the target that are new, or have lost them. The function commands that are still
  // to be replayed can all be repeated.
  Status CopyFunctions();
  // Reading a key that has expired makes the source delete it.
  Status Nudge(const KeyList& list);

 private:
  using Visit = std::function<Status(const KeyReader& source, const std::vector<size_t>& keys)>;

  Result<Servers*> Source();
  // Calls `visit` at each offset, with the places in `list` of the keys that were read there.
  Status AtOffsets(const KeyList& list, KeyReader::Parts parts, bool large, const Visit& visit);
  Status Overwrite(const KeyList& list, bool large);
  Status CorrectDeadlines(const KeyList& list);
  Status CheckAt(const KeyList& list, const CheckPlan& plan, const KeyReader& source,
                 const std::vector<size_t>& keys);
  Status Write(Writes& writes, Db db, const std::string& key, const KeyState& state);
  [[nodiscard]] bool IsExpected(Db db, const std::string& key, const Mismatch& mismatch) const;
  Status Reindex(Db db, const std::string& key, const KeyState& truth, const KeyState& on_target);

  ShardState& shard_;
  Servers& target_;
  Follower& follower_;
  KeyWriter& writer_;
  std::unique_ptr<Servers> source_;
  std::string source_address_;
  bool met_moving_slot_ = false;
};

}  // namespace keyferry::migrate

// Holds real deadlines on the target just before they pass, and puts in doubt the keys for which
// it came too late. It is the target's only writer while it runs: the replay has drained.
#pragma once

#include "core/keys/key_scan.h"
#include "core/keys/selection.h"
#include "migrate/apply/expiry/deadline_index.h"
#include "migrate/apply/expiry/stored_deadlines.h"
#include "migrate/apply/journal/doubts.h"
#include "migrate/apply/journal/pending_sweep.h"

namespace keyferry::migrate {

class ExpiryGuard {
 public:
  // Keys outside `owned` have moved to another shard, whose guard now looks after them.
  // Whichever call finds a part of the index damaged drops it, and has all of `owned` swept.
  ExpiryGuard(RedisClient& target, const Selection& selection, const SlotSet& owned,
              DeadlineIndex& deadlines, Doubts& doubts, PendingSweep& pending_sweep)
      : target_(target),
        selection_(selection),
        owned_(owned),
        deadlines_(deadlines),
        doubts_(doubts),
        pending_sweep_(pending_sweep) {}

  [[nodiscard]] bool HasWork();
  // Has stale entries weeded out of the index sooner and faster than usual.
  void SaveSpace();
  // Does what is due.
  Status RunCron();

  // Forgets held deadlines that are gone, and gives `touch_expired` the keys that are still there
  // past theirs: reading them on the source makes it delete them. Either those whose grace has
  // ended, a run at a time, or all.
  [[nodiscard]] bool HasHeldToReview();
  Status ReviewHeld(const KeyListVisitor& touch_expired);
  Status ReviewAllHeld(const KeyListVisitor& touch_expired);

  enum class Which { kLive, kAll };
  Result<ReleaseCounts> Release(Which which);

 private:
  struct Group {
    Db target_db;
    std::vector<Expiring> items;
    std::vector<Deadline> noted;
  };
  using GroupVisitor = std::function<Status(const Group&)>;

  void LookAhead();
  Status Consume(TimeIndex& index, const Result<bool>& peeked, const GroupVisitor& visit);
  Status ConsumeAll(TimeIndex& index, const GroupVisitor& visit);
  Status GuardDue(const Group& group);
  Status AdoptRenamed(const Group& group);
  Status Secure(Db target_db, const std::vector<Expiring>& items, bool renamed);
  Status KeepCurrent(const Group& group);
  Status KeepHeld(const Group& group, const KeyListVisitor& touch_expired);
  void CompactIfOver(uint64_t bytes);
  Status Compact();

  RedisClient& target_;
  const Selection& selection_;
  const SlotSet& owned_;
  DeadlineIndex& deadlines_;
  Doubts& doubts_;
  PendingSweep& pending_sweep_;
  TimeIndex::Run run_;
  bool compacting_ = false;
  bool short_of_space_ = false;
  // What the last compaction has kept. Entries that were added beside it may all be stale.
  uint64_t compacted_bytes_ = 0;
};

}  // namespace keyferry::migrate

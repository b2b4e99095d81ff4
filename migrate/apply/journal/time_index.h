// Keys by deadline, on disk. Near deadlines sit in narrow buckets and distant ones in wide buckets,
// which are split as their time comes closer: adding costs an append, whatever the index holds.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "migrate/apply/journal/key_log.h"

namespace keyferry::migrate {

class TimeIndex {
 public:
  static constexpr Millis kNarrowest{128};

  // Entries of one bucket. They stay in the index until Pop.
  struct Run {
    std::vector<KeyEntry> entries;
    // The bucket is wide: the entries are not due yet, and are to be added again.
    bool early = false;

   private:
    friend class TimeIndex;
    std::tuple<int64_t, int, uint64_t> bucket;
    uint64_t end = 0;
  };

  static Result<TimeIndex> Open(io::FileSystem& files, const std::string& dir);

  // `now` only chooses the bucket's width. The entry's own deadline is kept as it is.
  Status Add(WallTime when, WallTime now, Db db, std::string_view key, uint8_t tag,
             Deadline deadline, std::string_view field = {});
  Status Flush();

  // Whether PeekDue would find a run.
  [[nodiscard]] bool HasDue(WallTime horizon) const;
  // Whether an entry's time may be `time` or earlier.
  [[nodiscard]] bool Reaches(WallTime time) const;
  // Whether any bucket's time would come before it was reached, by starting at `start` and working
  // through `bytes_per_ms`. If so, gives the horizon at which the first bucket is due.
  [[nodiscard]] std::optional<WallTime> HorizonIfPressed(WallTime start,
                                                         uint64_t bytes_per_ms) const;
  // A run from a narrow bucket that ends by `horizon`, or from a wide one that is near it.
  Result<bool> PeekDue(WallTime horizon, Run& run);

  // For a pass over everything: after Age, PeekAged gives only what was there before.
  void Age() { ++generation_, last_ = nullptr; }
  Result<bool> PeekAged(Run& run);

  // After kDamaged from a Peek, this drops the bucket.
  Status Pop(const Run& run);
  Status Clear();

  [[nodiscard]] bool empty() const { return buckets_.empty(); }
  [[nodiscard]] uint64_t bytes() const;
  // Of the names and sizes of its files. Nothing may be buffered.
  [[nodiscard]] uint64_t seal() const;

 private:
  // Start, level and generation. A file is only appended to by the process that made it.
  using BucketId = std::tuple<int64_t, int, uint64_t>;
  struct Bucket {
    KeyLog log;
    uint64_t consumed = 0;
  };
  using Buckets = std::map<BucketId, Bucket>;

  TimeIndex(io::FileSystem& files, std::string dir) : files_(&files), dir_(std::move(dir)) {}

  static bool IsDue(const BucketId& id, WallTime horizon);
  Result<bool> Peek(Buckets::iterator bucket, Run& run);

  io::FileSystem* files_;
  std::string dir_;
  Buckets buckets_;
  uint64_t generation_ = 0;
  size_t buffered_ = 0;
  Buckets::value_type* last_ = nullptr;  // Neighbouring entries often share a bucket.
};

}  // namespace keyferry::migrate

#include "migrate/apply/journal/time_index.h"

#include <xxhash.h>

#include <algorithm>
#include <array>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr int kLevels = 10;
constexpr int kLevelBits = 5;
// Twice the ratio between levels, so that the entries of a split bucket all land lower down.
constexpr int64_t kBucketsAhead = 2 << kLevelBits;
constexpr size_t kMaxBufferedBytes = 1 << 20;

constexpr int64_t WidthOf(int level) {
  return TimeIndex::kNarrowest.count() << (level * kLevelBits);
}

}  // namespace

Result<TimeIndex> TimeIndex::Open(io::FileSystem& files, const std::string& dir) {
  KF_TRY(files.MakeDirs(dir));
  KF_ASSIGN(const auto listing, files.List(dir));
  TimeIndex index(files, dir);
  for (const io::DirEntry& file : listing) {
    const auto parts = Split(file.name, '-');
    if (parts.size() != 3) continue;
    const auto start = ParseInt(parts[0]);
    const auto level = ParseInt<uint8_t>(parts[1]);
    const auto generation = ParseInt<uint64_t>(parts[2]);
    if (!start || !level || !generation || *level >= kLevels) continue;
    index.buckets_.emplace(BucketId(*start, *level, *generation),
                           Bucket{KeyLog(files, dir + "/" + file.name, file.size)});
    index.generation_ = std::max(index.generation_, *generation + 1);
  }
  return index;
}

Status TimeIndex::Add(WallTime when, WallTime now, Db db, std::string_view key, uint8_t tag,
                      Deadline deadline, std::string_view field) {
  const int64_t time = std::max<int64_t>(ToUnixMs(when), 0);
  int level = 0;
  while (level + 1 < kLevels && time - ToUnixMs(now) >= kBucketsAhead * WidthOf(level)) ++level;
  const BucketId id(time & ~(WidthOf(level) - 1), level, generation_);
  if (last_ == nullptr || last_->first != id) {
    auto found = buckets_.find(id);
    if (found == buckets_.end()) {
      const auto path = fmt::format("{}/{}-{}-{}", dir_, std::get<0>(id), level, generation_);
      found = buckets_.emplace(id, Bucket{KeyLog(*files_, path)}).first;
    }
    last_ = &*found;
  }
  KeyLog& log = last_->second.log;
  const size_t before = log.buffered();
  log.Append(db, key, tag, deadline, field);
  buffered_ += log.buffered() - before;
  return buffered_ > kMaxBufferedBytes ? Flush() : Status();
}

Status TimeIndex::Flush() {
  if (buffered_ == 0) return {};
  for (auto& [id, bucket] : buckets_) KF_TRY(bucket.log.Flush());
  buffered_ = 0;
  return {};
}

bool TimeIndex::IsDue(const BucketId& id, WallTime horizon) {
  const auto& [start, level, generation] = id;
  const int64_t width = WidthOf(level);
  return (level == 0 ? start + width : start - width / 2) <= ToUnixMs(horizon);
}

bool TimeIndex::HasDue(WallTime horizon) const {
  return std::ranges::any_of(buckets_, [&](const auto& b) { return IsDue(b.first, horizon); });
}

bool TimeIndex::Reaches(WallTime time) const {
  return !empty() && std::get<0>(buckets_.begin()->first) <= ToUnixMs(time);
}

std::optional<WallTime> TimeIndex::HorizonIfPressed(WallTime start, uint64_t bytes_per_ms) const {
  uint64_t bytes = 0;
  for (const auto& [id, bucket] : buckets_) {
    bytes += bucket.log.size() - bucket.consumed;
    const Millis work(static_cast<int64_t>(bytes / bytes_per_ms));
    if (work < kNarrowest || ToUnixMs(start + work) < std::get<0>(id)) continue;
    const auto& [first_start, level, generation] = buckets_.begin()->first;
    return FromUnixMs(first_start) + (level == 0 ? kNarrowest : Millis(0));
  }
  return std::nullopt;
}

Result<bool> TimeIndex::PeekDue(WallTime horizon, Run& run) {
  return Peek(
      std::ranges::find_if(buckets_, [&](const auto& b) { return IsDue(b.first, horizon); }), run);
}

Result<bool> TimeIndex::PeekAged(Run& run) {
  const auto aged = [&](const auto& bucket) { return std::get<2>(bucket.first) < generation_; };
  return Peek(std::ranges::find_if(buckets_, aged), run);
}

Result<bool> TimeIndex::Peek(Buckets::iterator bucket, Run& run) {
  if (bucket == buckets_.end()) return false;
  run.bucket = bucket->first;
  run.early = std::get<1>(bucket->first) > 0;
  run.end = bucket->second.log.size();
  KF_ASSIGN(run.end, bucket->second.log.Read(bucket->second.consumed, run.entries));
  return true;
}

Status TimeIndex::Pop(const Run& run) {
  // What the run's entries gave rise to must be on disk before they are gone.
  KF_TRY(Flush());
  const auto bucket = buckets_.find(run.bucket);
  if (bucket == buckets_.end()) return {};
  bucket->second.consumed = run.end;
  if (run.end < bucket->second.log.size()) return {};
  KF_TRY(bucket->second.log.Clear());
  buckets_.erase(bucket);
  last_ = nullptr;
  return {};
}

Status TimeIndex::Clear() {
  last_ = nullptr;
  for (; !buckets_.empty(); buckets_.erase(buckets_.begin())) {
    KF_TRY(buckets_.begin()->second.log.Clear());
  }
  return {};
}

uint64_t TimeIndex::seal() const {
  uint64_t seal = 0;
  for (const auto& [id, bucket] : buckets_) {
    const auto& [start, level, generation] = id;
    const std::array<uint64_t, 4> facts = {
        static_cast<uint64_t>(start), static_cast<uint64_t>(level), generation, bucket.log.size()};
    if (bucket.log.size() > 0) seal += XXH3_64bits(facts.data(), sizeof facts);
  }
  return seal;
}

uint64_t TimeIndex::bytes() const {
  uint64_t total = 0;
  for (const auto& [id, bucket] : buckets_) total += bucket.log.size();
  return total;
}

}  // namespace keyferry::migrate

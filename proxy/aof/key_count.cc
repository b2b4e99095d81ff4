#include "proxy/aof/key_count.h"

#include <algorithm>
#include <unordered_map>

#include "core/rdb/reader.h"
#include "core/resp/command_table.h"
#include "proxy/aof/checksums.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::aof {
namespace {

constexpr uint64_t kItemsPerYield = 4096;
// An RDB without keys is smaller, unless it has functions.
constexpr uint64_t kEmptyBaseBytes = 256;

// Counts the keys that it has seen by name, from a sample once they are many. Of the keys from
// before, it knows only the number.
class KeyEstimator {
 public:
  explicit KeyEstimator(uint64_t earlier) : earlier_(earlier) {}

  // A named key may or may not be one of the earlier ones.
  [[nodiscard]] uint64_t keys() const {
    return std::max({earlier_, named_.size() * stride_, uint64_t{has_uncounted_}});
  }

  // There are keys, though nothing tells how many. An empty source must not pass for that.
  void AddUncounted() { has_uncounted_ = true; }

  void Add(Db db, std::string_view key) {
    if (const uint64_t hash = Hash(db, key); hash % stride_ == 0) named_[hash] = db;
    if (named_.size() <= kMaxNames) return;
    stride_ *= 2;
    std::erase_if(named_, [this](const auto& each) { return each.first % stride_ != 0; });
  }

  void Apply(const Entry& entry) {
    using resp::Role;
    const resp::CommandSpec* spec = resp::FindCommand(entry.args[0]);
    const Role role = spec == nullptr ? Role::kWrite : spec->role;
    if (role == Role::kFlushAll) *this = KeyEstimator(0);
    if (role == Role::kFlushDb) {
      std::erase_if(named_, [&](const auto& each) { return each.second == entry.db; });
    }
    resp::GuessKeys(entry.args, keys_);
    for (const std::string_view key : keys_) {
      role == Role::kDelete ? Remove(entry.db, key) : Add(entry.db, key);
    }
    if (role == Role::kRename && keys_.size() == 2 && keys_[0] != keys_[1]) {
      named_.erase(Hash(entry.db, keys_[0]));
    }
  }

 private:
  static constexpr size_t kMaxNames = 1 << 16;

  static uint64_t Hash(Db db, std::string_view key) {
    return std::hash<std::string_view>()(key) + db;
  }

  void Remove(Db db, std::string_view key) {
    const uint64_t hash = Hash(db, key);
    if (hash % stride_ == 0 && named_.erase(hash) == 0) earlier_ -= std::min(earlier_, stride_);
  }

  uint64_t earlier_;
  bool has_uncounted_ = false;
  uint64_t stride_ = 1;  // One name in so many is kept.
  std::unordered_map<uint64_t, Db> named_;
  std::vector<std::string_view> keys_;
};

Status VisitKeys(io::ByteSource& rdb, const std::function<Status()>& yield,
                 const std::function<void(const rdb::Record&)>& visit) {
  rdb::Reader reader(rdb);
  for (uint64_t records = 1;; ++records) {
    KF_ASSIGN(const rdb::Record* record, reader.Next());
    if (record->type == rdb::Record::Type::kEnd) return {};
    if (record->type == rdb::Record::Type::kKey) visit(*record);
    if (records % kItemsPerYield == 0) KF_TRY(yield());
  }
}

Status CountStreamKeys(std::shared_ptr<io::File> file, const Segment& segment, Offset after,
                       const std::function<Status()>& yield, KeyEstimator& estimator) {
  IncrReader reader(std::move(file), segment.start);
  reader.set_limit(segment.end.position);
  for (uint64_t commands = 1;; ++commands) {
    KF_ASSIGN(const Entry* entry, reader.Next());
    if (entry == nullptr) return {};
    if (entry->end > after) estimator.Apply(*entry);
    if (commands % kItemsPerYield == 0) KF_TRY(yield());
  }
}

}  // namespace

Result<uint64_t> KeysInSnapshot(io::ByteSource& rdb, const std::function<Status()>& yield) {
  uint64_t keys = 0;
  KF_TRY(VisitKeys(rdb, yield, [&](const rdb::Record&) { ++keys; }));
  return keys;
}

Result<uint64_t> KeysAtEnd(io::FileSystem& files, const Layout& layout, const History& history,
                           net::Loop& loop) {
  const auto yield = [&] { return loop.Sleep(Millis(0)); };
  KeyEstimator estimator(history.count ? history.count->keys : 0);
  if (!history.count) {
    const auto base = files.Open(layout.InAof(BaseName(history.base.seq)), io::OpenMode::kRead);
    const auto add = [&](const rdb::Record& key) { estimator.Add(key.db, key.name); };
    const Status read = base.ok() ? VisitKeys(**base, yield, add) : base.status();
    if (!IsDamage(read)) KF_TRY(read);
    const bool lacks_base = !read.ok() && history.base.bytes > kEmptyBaseBytes;
    const bool lacks_stream = history.segments.front().start.offset > history.base.offset;
    if (lacks_base || lacks_stream) estimator.AddUncounted();
  }
  const Offset after = history.count ? history.count->offset : history.base.offset;
  for (const Segment& segment : history.segments) {
    if (segment.end.offset <= after) continue;
    auto file = files.Open(layout.InAof(IncrName(segment)), io::OpenMode::kRead);
    const Status read = file.ok()
                            ? CountStreamKeys(std::move(*file), segment, after, yield, estimator)
                            : file.status();
    if (!IsDamage(read)) KF_TRY(read);
  }
  return estimator.keys();
}

}  // namespace keyferry::aof

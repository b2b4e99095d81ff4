#include "migrate/apply/journal/owned_keys.h"

#include <xxhash.h>

#include <map>
#include <utility>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/io/file_system.h"
#include "core/rdb/reader.h"
#include "core/resp/command_table.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate {
namespace {

// Picks the names of keys out of snapshots and commands, and hands them on in lists.
class NameCollector {
 public:
  NameCollector(net::Loop& loop, KeyListVisitor visit) : loop_(loop), visit_(std::move(visit)) {}

  // A file that is cut short or damaged gives the names before that point, which is as far as the
  // replay can have come.
  Status AddSnapshot(io::ByteSource& bytes);
  Status AddCommandFile(io::ByteSource& bytes);
  Status AddCommand(Db db, resp::Args args);
  Status Finish();

 private:
  Status Add(Db db, std::string_view key);
  Status HandOn(KeyList& list);

  net::Loop& loop_;
  KeyListVisitor visit_;
  std::map<Db, KeyList> lists_;
  size_t bytes_ = 0;  // Added since all were last handed on.
  std::vector<std::string_view> keys_;
};

constexpr size_t kKeysPerList = 1000;
constexpr size_t kCommandReadBytes = 256 << 10;

Status NameCollector::AddSnapshot(io::ByteSource& bytes) {
  rdb::Reader reader(bytes);
  for (;;) {
    const auto record = reader.Next();
    if (record.status().Is(Code::kTruncated) || record.status().Is(Code::kDamaged)) return {};
    KF_TRY(record);
    if ((*record)->type == rdb::Record::Type::kEnd) return {};
    if ((*record)->type == rdb::Record::Type::kKey) KF_TRY(Add((*record)->db, (*record)->name));
  }
}

Status NameCollector::AddCommandFile(io::ByteSource& bytes) {
  resp::CommandScanner scanner;
  std::string buffer;
  size_t start = 0;
  uint64_t position = 0;
  Db db = 0;
  for (;;) {
    const resp::Scan scan = scanner.Next(std::string_view(buffer).substr(start));
    if (scan == resp::Scan::kMalformed) return {};
    if (scan == resp::Scan::kNeedMore) {
      buffer.erase(0, std::exchange(start, 0));
      const size_t kept = buffer.size();
      buffer.resize(kept + kCommandReadBytes);
      KF_ASSIGN(const size_t read, bytes.ReadAt(position, std::span(buffer).subspan(kept)));
      if (read == 0) return {};
      buffer.resize(kept + read);
      position += read;
      continue;
    }
    start += scanner.raw().size();
    const resp::Args args = scanner.args();
    if (scanner.form() != resp::CommandScanner::Form::kArray) continue;
    if (args.size() == 2 && EqualsIgnoreCase(args[0], "select")) {
      db = ParseInt<Db>(args[1]).value_or(db);
    }
    KF_TRY(AddCommand(db, args));
  }
}

Status NameCollector::AddCommand(Db db, resp::Args args) {
  resp::GuessKeys(args, keys_);
  for (const std::string_view key : keys_) KF_TRY(Add(db, key));
  if (keys_.empty()) return {};
  const Db destination = DestinationDb(db, args);
  return destination == db ? Status() : Add(destination, keys_.back());
}

Status NameCollector::Add(Db db, std::string_view key) {
  KeyList& list = lists_[db];
  list.db = db;
  if (list.keys.empty() || list.keys.back() != key) list.keys.emplace_back(key);
  bytes_ += key.size();
  if (bytes_ >= KeyList::kMostBytes) return Finish();
  return list.keys.size() < kKeysPerList ? Status() : HandOn(list);
}

Status NameCollector::HandOn(KeyList& list) {
  KF_TRY(loop_.Sleep(Millis(0)));
  if (!list.keys.empty()) KF_TRY(visit_(list));
  list.keys.clear();
  return {};
}

Status NameCollector::Finish() {
  for (auto& [db, list] : lists_) KF_TRY(HandOn(list));
  lists_.clear();
  bytes_ = 0;
  return {};
}

constexpr uint64_t kCompactFromBytes = 4 << 20;
constexpr uint64_t kBytesPerPass = 8 << 20;
constexpr uint64_t kMostPasses = 4;
constexpr size_t kParts = 16;
constexpr int kMostSplits = 4;
constexpr size_t kRecentBytes = 4 << 20;
constexpr size_t kBytesPerRecentName = 64;

Status VisitLog(KeyLog& log, const KeyListVisitor& visit) {
  std::vector<KeyEntry> entries;
  for (uint64_t position = 0; position < log.size();) {
    KF_ASSIGN(position, log.Read(position, entries));
    std::map<Db, KeyList> lists;
    for (KeyEntry& entry : entries) lists[entry.db].keys.push_back(std::move(entry.key));
    for (auto& [db, list] : lists) {
      list.db = db;
      KF_TRY(visit(list));
    }
  }
  return {};
}

// The names are taken one hash class at a time, so that the set of those seen stays small. A long
// log is first dealt out into a file for each class, up to `splits` times over.
Status CopyDistinct(io::FileSystem& files, KeyLog& log, int splits,
                    const KeyListVisitor& keep_existing, KeyLog& fresh) {
  const auto hash = [splits](const std::string& key) {
    return XXH3_64bits_withSeed(key.data(), key.size(), static_cast<uint64_t>(splits));
  };
  const uint64_t passes = log.size() / kBytesPerPass + 1;
  if (passes > kMostPasses && splits > 0) {
    std::vector<KeyLog> parts;
    Status done;
    for (size_t i = 0; i < kParts && done.ok(); ++i)
      done = parts.emplace_back(files, fmt::format("{}.{}", log.path(), i)).Clear();
    if (done.ok()) {
      done = VisitLog(log, [&](KeyList& list) -> Status {
        for (const std::string& key : list.keys) {
          KeyLog& part = parts[hash(key) % kParts];
          part.Append(list.db, key);
          KF_TRY(part.FlushIfLarge());
        }
        return {};
      });
    }
    for (KeyLog& part : parts) {
      if (done.ok()) done = CopyDistinct(files, part, splits - 1, keep_existing, fresh);
      part.Clear().Ignore();
    }
    return done;
  }
  for (uint64_t pass = 0; pass < passes; ++pass) {
    std::unordered_set<std::string> seen;
    KF_TRY(VisitLog(log, [&](KeyList& list) {
      std::erase_if(list.keys, [&](const std::string& key) {
        return hash(key) % passes != pass || !seen.insert(QualifiedName(list.db, key)).second;
      });
      KF_TRY(keep_existing(list));
      for (const std::string& key : list.keys) fresh.Append(list.db, key);
      return fresh.FlushIfLarge();
    }));
  }
  return {};
}

}  // namespace

Status RecordLostNames(DataFolder& folder, size_t shard, const std::string& path) {
  return folder.Update([&](FolderRecord& record) {
    ShardRecord& its = record.shards[shard];
    if (its.has_written && its.lost_file.empty()) its.lost_file = path;
  });
}

OwnedKeys::OwnedKeys(DataFolder& folder, size_t shard, aof::Store& store, KeyLog log)
    : folder_(folder), shard_(shard), files_(folder.files()), store_(store), log_(std::move(log)) {}

void OwnedKeys::Note(Db db, std::string_view key) {
  noted_.With([&](auto& noted) { noted.push_back({.db = db, .key = std::string(key)}); });
}

Status OwnedKeys::CheckLog() {
  const uint64_t recorded =
      folder_.Get([&](const FolderRecord& record) { return record.shards[shard_].owned_seal; });
  KF_ASSIGN(const bool as_recorded, log_.Extends(recorded));
  KF_ASSIGN(const bool as_written, log_.buffered() > 0 ? Result(true) : log_.Extends(log_.seal()));
  return as_recorded && as_written ? Status() : LoseLog();
}

Status OwnedKeys::LoseLog() {
  log::Warn("{} is missing, damaged or an older copy", log_.path());
  KF_TRY(RecordLostNames(folder_, shard_, log_.path()));
  KF_TRY(RecordSeal(0));
  return log_.Clear();
}

Status OwnedKeys::RecordSeal(uint64_t seal) {
  return folder_.Update([&](FolderRecord& record) { record.shards[shard_].owned_seal = seal; });
}

Status OwnedKeys::Loss() const {
  const std::string path =
      folder_.Get([&](const FolderRecord& record) { return record.shards[shard_].lost_file; });
  if (path.empty()) return {};
  return Error(Code::kFailed,
               "{} was lost or damaged, so this migration's keys on the target can no longer be "
               "told from others'; remove them, and start again with a new --dir",
               path);
}

Status OwnedKeys::Reset() {
  const std::lock_guard lock(mutex_);
  KF_TRY(RecordSeal(0));
  KF_TRY(log_.Clear());
  return folder_.Update([&](FolderRecord& record) { record.shards[shard_].lost_file.clear(); });
}

Status OwnedKeys::Digest(net::Loop& loop) {
  const std::lock_guard lock(mutex_);
  return DigestLocked(loop);
}

Status OwnedKeys::DigestLocked(net::Loop& loop) {
  KF_ASSIGN(const auto retired, store_.Retired());
  const auto noted = noted_.With([](auto& all) { return std::exchange(all, {}); });
  for (const KeyEntry& entry : noted) log_.Append(entry);
  if (retired.empty() && log_.buffered() == 0) return {};
  if (log_.buffered() > 0) KF_TRY(log_.Sync());
  KF_TRY(CheckLog());
  RecentNames recent;
  for (const aof::RetiredFile& file : retired) {
    const uint64_t size = log_.size();
    Status read = NoteNames(loop, file, recent);
    if (read.Is(Code::kGone)) read = RecordLostNames(folder_, shard_, file.path);
    if (!read.ok()) {
      // The next try reads the whole file again, and needs the space.
      log_.CutBack(size).Ignore();
      return read;
    }
    KF_TRY(store_.Discard(file));
  }
  // On a full disk the last seal serves, since the log has only grown.
  const Status sealed = RecordSeal(log_.seal());
  return sealed.Is(Code::kNoSpace) ? Status() : sealed;
}

Status OwnedKeys::NoteNames(net::Loop& loop, const aof::RetiredFile& file, RecentNames& recent) {
  NameCollector names(loop, [&](KeyList& list) {
    for (const std::string& key : list.keys) {
      if (recent.bytes > kRecentBytes) recent = {};
      if (!file.is_base && !recent.names.insert(QualifiedName(list.db, key)).second) continue;
      recent.bytes += kBytesPerRecentName + key.size();
      log_.Append(list.db, key);
    }
    return log_.FlushIfLarge();
  });
  KF_ASSIGN(auto bytes, files_.Open(file.path, io::OpenMode::kRead));
  KF_TRY(file.is_base ? names.AddSnapshot(*bytes) : names.AddCommandFile(*bytes));
  KF_TRY(names.Finish());
  return log_.Sync();
}

Status OwnedKeys::ForEach(net::Loop& loop, std::optional<Offset> until,
                          const KeyListVisitor& visit) {
  const std::lock_guard lock(mutex_);
  KF_TRY(Loss());
  // A file that leaves the AOF meanwhile is among the retired ones, which are read last.
  Status visited;
  do {
    visited = VisitAof(loop, until, visit);
  } while (visited.Is(Code::kGone) && loop.Sleep(Millis(10)).ok());
  KF_TRY(visited);
  KF_TRY(DigestLocked(loop));
  KF_TRY(CheckLog());
  KF_TRY(VisitList(visit));
  return Loss();
}

Status OwnedKeys::VisitAof(net::Loop& loop, std::optional<Offset> until,
                           const KeyListVisitor& visit) {
  const aof::View view = store_.view();
  // Until then, the files of the epoch before are neither in view nor retired.
  if (view.base == aof::BaseState::kNone || view.base == aof::BaseState::kReceiving) {
    return Error(Code::kRetry, "a new snapshot is still arriving");
  }
  NameCollector names(loop, visit);
  if (view.base == aof::BaseState::kComplete) {
    KF_ASSIGN(auto base, store_.OpenBase(loop, view.epoch, view.base_seq));
    KF_TRY(names.AddSnapshot(*base));
  }
  KF_ASSIGN(auto cursor, store_.OpenCursor({view.epoch, view.first}));
  while (cursor->offset() < until.value_or(view.received)) {
    KF_ASSIGN(const aof::Entry* entry, cursor->Next());
    if (entry == nullptr) break;
    KF_TRY(names.AddCommand(entry->db, entry->args));
  }
  return names.Finish();
}

Status OwnedKeys::VisitList(const KeyListVisitor& visit) {
  Status visited;
  const Status read = VisitLog(log_, [&](KeyList& list) { return visited = visit(list); });
  return read.Is(Code::kDamaged) && visited.ok() ? LoseLog() : read;
}

Status OwnedKeys::Compact(bool short_of_space, const KeyListVisitor& keep_existing) {
  const std::lock_guard lock(mutex_);
  const uint64_t due_at = short_of_space ? CompactEarlyAt(compacted_size_)
                                         : std::max(kCompactFromBytes, 2 * compacted_size_);
  if (log_.size() < due_at) return {};
  KF_TRY(CheckLog());
  KeyLog fresh(files_, log_.path() + ".new");
  KF_TRY(fresh.Clear());
  // Parts take as much space again.
  Status done = CopyDistinct(files_, log_, short_of_space ? 0 : kMostSplits, keep_existing, fresh);
  if (done.Is(Code::kDamaged)) {
    fresh.Clear().Ignore();
    return VisitList([](KeyList&) { return Status(); });
  }
  if (done.ok()) done = RecordSeal(0);
  if (done.ok()) done = fresh.MoveOver(log_);
  if (done.ok()) compacted_size_ = log_.size();
  if (done.ok()) done = RecordSeal(log_.seal());
  // Half a copy may be what fills the disk.
  if (!done.ok()) fresh.Clear().Ignore();
  return done;
}

}  // namespace keyferry::migrate

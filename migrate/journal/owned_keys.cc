#include "migrate/journal/owned_keys.h"

#include "migrate/journal/key_names.h"

namespace keyferry::migrate {
namespace {

constexpr uint64_t kCompactFromBytes = 4 << 20;
constexpr uint64_t kBytesPerPass = 8 << 20;
constexpr size_t kRecentNames = 1 << 15;

}  // namespace

OwnedKeys::OwnedKeys(io::FileSystem& files, aof::Store& store, KeyLog log)
    : files_(files), store_(store), log_(std::move(log)) {}

Status OwnedKeys::Digest(net::Loop& loop) {
  const std::lock_guard lock(mutex_);
  return DigestLocked(loop);
}

Status OwnedKeys::DigestLocked(net::Loop& loop) {
  KF_ASSIGN(const auto retired, store_.Retired());
  std::unordered_set<std::string> recent;
  for (const aof::RetiredFile& file : retired) {
    const uint64_t size = log_.size();
    if (Status noted = NoteNames(loop, file, recent); !noted.ok()) {
      // The next try reads the whole file again, and needs the space.
      log_.CutBack(size).Ignore();
      return noted;
    }
    KF_TRY(store_.Discard(file));
  }
  return {};
}

Status OwnedKeys::NoteNames(net::Loop& loop, const aof::RetiredFile& file,
                            std::unordered_set<std::string>& recent) {
  NameCollector names(loop, [&](KeyList& list) {
    if (recent.size() > kRecentNames) recent.clear();
    for (const std::string& key : list.keys) {
      if (file.is_base || recent.insert(QualifiedName(list.db, key)).second) {
        log_.Append(list.db, key);
      }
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
  // A file that leaves the AOF meanwhile is among the retired ones, which are read last.
  Status visited;
  do {
    visited = VisitAof(loop, until, visit);
  } while (visited.Is(Code::kGone) && loop.Sleep(Millis(10)).ok());
  KF_TRY(visited);
  KF_TRY(DigestLocked(loop));
  return VisitList(visit);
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
  std::vector<KeyEntry> entries;
  for (uint64_t position = 0; position < log_.size();) {
    KF_ASSIGN(position, log_.Read(position, entries));
    std::map<Db, KeyList> lists;
    for (KeyEntry& entry : entries) lists[entry.db].keys.push_back(std::move(entry.key));
    for (auto& [db, list] : lists) {
      list.db = db;
      KF_TRY(visit(list));
    }
  }
  return {};
}

Status OwnedKeys::Compact(bool short_of_space, const KeyListVisitor& keep_existing) {
  const std::lock_guard lock(mutex_);
  const uint64_t due_at = short_of_space ? CompactEarlyAt(compacted_size_)
                                         : std::max(kCompactFromBytes, 2 * compacted_size_);
  if (log_.size() < due_at) return {};
  KeyLog fresh(files_, log_.path() + ".new");
  KF_TRY(fresh.Clear());
  Status done = CopyDistinct(fresh, keep_existing);
  if (done.ok()) done = fresh.MoveOver(log_);
  if (done.ok()) compacted_size_ = log_.size();
  // Half a copy may be what fills the disk.
  if (!done.ok()) fresh.Clear().Ignore();
  return done;
}

Status OwnedKeys::CopyDistinct(KeyLog& fresh, const KeyListVisitor& keep_existing) {
  // Each pass takes the names of one hash class, so that the set of those seen stays small.
  const uint64_t passes = log_.size() / kBytesPerPass + 1;
  for (uint64_t pass = 0; pass < passes; ++pass) {
    std::unordered_set<std::string> seen;
    KF_TRY(VisitList([&](KeyList& list) {
      std::erase_if(list.keys, [&](const std::string& key) {
        return std::hash<std::string>()(key) % passes != pass ||
               !seen.insert(QualifiedName(list.db, key)).second;
      });
      KF_TRY(keep_existing(list));
      for (const std::string& key : list.keys) fresh.Append(list.db, key);
      return fresh.FlushIfLarge();
    }));
  }
  return {};
}

}  // namespace keyferry::migrate

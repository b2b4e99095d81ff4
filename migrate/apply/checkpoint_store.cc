#include "migrate/apply/checkpoint_store.h"

#include "core/base/text.h"
#include "core/keys/key_scan.h"

namespace keyferry::migrate {
namespace {

constexpr std::string_view kTextMark = "\n--";

// From __keyferry__ID_SHARD, or __keyferry__{TAG}part_ID_SHARD.
std::string MigrationIdOf(std::string_view name) {
  constexpr std::string_view kScratchMark = "}part_";
  const size_t scratch = name.find(kScratchMark);
  name.remove_prefix(scratch == std::string_view::npos ? std::min(kOwnPrefix.size(), name.size())
                                                       : scratch + kScratchMark.size());
  return Printable(Split(name, '_').front());
}

// None where functions are absent or forbidden.
Result<std::vector<std::string>> OwnLibrariesOn(Node& master) {
  const std::string pattern = std::string(kOwnPrefix) + "*";
  KF_ASSIGN(const Reply libraries, master.Send({"FUNCTION", "LIST", "LIBRARYNAME", pattern}));
  std::vector<std::string> names;
  names.reserve(libraries.size());
  for (const Reply& library : libraries) {
    names.emplace_back(library.Field("library_name").text());
  }
  return names;
}

}  // namespace

CheckpointStore::CheckpointStore(Node& node, const Capabilities& capabilities,
                                 const std::string& shard_name)
    : node_(node), capabilities_(capabilities), name_(std::string(kOwnPrefix) + shard_name) {}

Result<std::optional<std::string>> CheckpointStore::Read() {
  KF_ASSIGN(auto text, ReadLibrary());
  if (text) return text;
  KF_ASSIGN(text, ReadKey());
  if (text) in_library_ = false;
  return text;
}

Result<std::optional<std::string>> CheckpointStore::ReadLibrary() {
  std::optional<std::string> text;
  if (capabilities_.version < resp::Version{7, 0}) return text;
  // A refusal that will not pass means that functions are forbidden here.
  const auto forbidden = [&](const Status& status) {
    return status.Is(Code::kFailed) && node_.connected();
  };
  const auto list = node_.Call({"FUNCTION", "LIST", "LIBRARYNAME", name_, "WITHCODE"});
  if (forbidden(list.status())) return text;
  KF_TRY(list);
  in_library_ = true;
  const std::string_view code = (*list)[0].Field("library_code").text();
  if (const size_t mark = code.find(kTextMark); mark != std::string_view::npos) {
    const std::string_view rest = code.substr(mark + kTextMark.size());
    return std::optional(std::string(rest.substr(0, rest.find('\n'))));
  }
  // Code with no header is never loaded, and only a server that would load it says why.
  const auto trial = node_.Call({"FUNCTION", "LOAD", ""});
  if (!forbidden(trial.status())) KF_TRY(trial);
  in_library_ = trial.status().message().find("metadata") != std::string::npos;
  return text;
}

Result<std::optional<std::string>> CheckpointStore::ReadKey() {
  KF_ASSIGN(const resp::Info keyspace, node_.Info("keyspace"));
  std::optional<std::string> text;
  for (const auto& [db, count] : keyspace.key_counts()) {
    KF_TRY(node_.Select(db));
    const auto found = node_.Call({"GET", name_});
    // With a library to use, the user need not be allowed that key.
    if (in_library_ && found.status().Is(Code::kFailed) && node_.connected()) break;
    KF_TRY(found);
    if (found->type() == Reply::Type::kBulk) {
      text = found->text();
      db_ = db;
    }
  }
  if (in_library_ && !text) return text;
  KF_ASSIGN(const auto counts, CountKeys(node_));
  for (const auto& [db, count] : counts) used_.insert(db);
  if (!text) db_ = ChooseSpare();
  return text;
}

Db CheckpointStore::ChooseSpare() const {
  for (Db db = capabilities_.databases; db-- > 0;) {
    if (!used_.contains(db)) return db;
  }
  return capabilities_.databases - 1;
}

std::string CheckpointStore::LibraryCode(std::string_view text) const {
  return fmt::format("#!lua name={0}{1}{2}\nredis.register_function('{0}',function() end)", name_,
                     kTextMark, text);
}

void CheckpointStore::AppendTo(Batch& batch, std::string_view text) {
  if (in_library_) {
    resp::AppendCommand(batch.OpenKeyless(Batch::Reach::kOurs),
                        {"FUNCTION", "LOAD", "REPLACE", LibraryCode(text)});
    return;
  }
  const std::set<Db> touched(batch.dbs().begin(), batch.dbs().end());
  used_.insert(touched.begin(), touched.end());
  if (touched.contains(db_)) {
    // The data has come to this database, and a SWAPDB may have taken the key to another.
    for (const Db db : touched) {
      resp::AppendCommand(batch.OpenInDb(db, Batch::Reach::kOurs), {"DEL", name_});
    }
    db_ = ChooseSpare();
  }
  resp::AppendCommand(batch.OpenInDb(db_, Batch::Reach::kOurs), {"SET", name_, text});
}

Status CheckpointStore::NoticeNeighbours(Batch& batch) {
  if (in_library_) return {};
  KF_ASSIGN(const auto counts, CountKeys(node_));
  for (const auto& [db, count] : counts) used_.insert(db);
  if (counts.contains(db_)) batch.Touch(db_);
  return {};
}

Status CheckpointStore::Remove() {
  KF_ASSIGN(const auto text, Read());
  if (!text) return {};
  if (in_library_) return node_.Call({"FUNCTION", "DELETE", name_}).status();
  KF_TRY(node_.Select(db_));
  return node_.Call({"DEL", name_}).status();
}

Result<std::set<std::string>> MigrationsOn(RedisClient& target) {
  std::set<std::string> ids;
  if (target.cluster() || target.version() == resp::Version()) return ids;
  Node& master = target.AnyMaster();
  if (target.version() >= resp::Version{7, 0}) {
    KF_ASSIGN(const auto libraries, OwnLibrariesOn(master));
    for (const std::string& name : libraries) ids.insert(MigrationIdOf(name));
  }
  KF_ASSIGN(const resp::Info keyspace, master.Info("keyspace"));
  for (const auto& [db, count] : keyspace.key_counts()) {
    KF_ASSIGN(const auto keys, OwnKeysIn(master, db, count));
    for (const std::string& name : keys) {
      if (name.find('{') == std::string::npos) ids.insert(MigrationIdOf(name));
    }
  }
  return ids;
}

Result<bool> NoticeOtherCheckpoints(Journal& journal, RedisClient& target) {
  KF_ASSIGN(std::set<std::string> ids, MigrationsOn(target));
  const FolderRecord known = journal.folder.record();
  std::erase_if(
      ids, [&](const std::string& id) { return id == known.id || known.known_ids.contains(id); });
  if (ids.empty()) return false;
  KF_TRY(journal.ownership.NoteNeighbour());
  KF_TRY(journal.folder.Update([&](FolderRecord& record) { record.known_ids.merge(ids); }));
  return true;
}

Status RemoveCheckpointsOf(RedisClient& target,
                           const std::function<bool(const std::string& id)>& wanted) {
  for (Node* master : target.masters()) {
    KF_ASSIGN(const auto libraries, OwnLibrariesOn(*master));
    for (const std::string& name : libraries) {
      if (wanted(MigrationIdOf(name))) KF_TRY(master->Call({"FUNCTION", "DELETE", name}));
    }
    KF_ASSIGN(const resp::Info keyspace, master->Info("keyspace"));
    for (const auto& [db, count] : keyspace.key_counts()) {
      KF_ASSIGN(auto keys, OwnKeysIn(*master, db, count));
      std::erase_if(keys, [&](const std::string& key) { return !wanted(MigrationIdOf(key)); });
      KF_TRY(UnlinkKeys(target, {db, keys}));
    }
  }
  return {};
}

Status RemoveBookkeepingOf(RedisClient& target,
                           const std::function<bool(const std::string& id)>& wanted) {
  KF_TRY(RemoveCheckpointsOf(target, wanted));
  return ScanKeys(target, [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return !key.starts_with(kOwnPrefix) || !wanted(MigrationIdOf(key));
    });
    return UnlinkKeys(target, list);
  });
}

}  // namespace keyferry::migrate

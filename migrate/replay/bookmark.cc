#include "migrate/replay/bookmark.h"

#include <array>

#include "migrate/routing/key_scan.h"
#include "proxy/base/text.h"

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
  KF_ASSIGN(const net::Reply libraries, master.Send(std::array<std::string_view, 4>{
                                            "FUNCTION", "LIST", "LIBRARYNAME", pattern}));
  std::vector<std::string> names;
  names.reserve(libraries.elements.size());
  for (const net::Reply& library : libraries.elements) {
    names.emplace_back(FieldOf(library, "library_name"));
  }
  return names;
}

}  // namespace

Bookmark::Bookmark(Node& node, const Abilities& abilities, const std::string& shard_name)
    : node_(node), abilities_(abilities), name_(std::string(kOwnPrefix) + shard_name) {}

Result<std::optional<std::string>> Bookmark::Read() {
  KF_ASSIGN(auto text, ReadLibrary());
  if (text) return text;
  KF_ASSIGN(text, ReadKey());
  if (text) in_library_ = false;
  return text;
}

Result<std::optional<std::string>> Bookmark::ReadLibrary() {
  std::optional<std::string> text;
  if (abilities_.version < resp::Version{7, 0}) return text;
  // A refusal that will not pass means that functions are forbidden here.
  const auto forbidden = [&](const Status& status) {
    return status.Is(Code::kFailed) && node_.connected();
  };
  const auto list = node_.Call({"FUNCTION", "LIST", "LIBRARYNAME", name_, "WITHCODE"});
  if (forbidden(list.status())) return text;
  KF_TRY(list);
  in_library_ = true;
  const std::string_view code = FieldOf((*list)[0], "library_code");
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

Result<std::optional<std::string>> Bookmark::ReadKey() {
  KF_ASSIGN(const resp::Info keyspace, node_.Info("keyspace"));
  std::optional<std::string> text;
  for (const auto& [db, count] : keyspace.key_counts()) {
    KF_TRY(node_.Select(db));
    const auto found = node_.Call({"GET", name_});
    // With a library to use, the user need not be allowed that key.
    if (in_library_ && found.status().Is(Code::kFailed) && node_.connected()) break;
    KF_TRY(found);
    if (found->type == net::Reply::Type::kString) {
      text = found->text;
      db_ = db;
    }
  }
  if (in_library_ && !text) return text;
  KF_ASSIGN(const auto counts, CountKeys(node_));
  for (const auto& [db, count] : counts) used_.insert(db);
  if (!text) db_ = ChooseSpare();
  return text;
}

Db Bookmark::ChooseSpare() const {
  for (Db db = abilities_.databases; db-- > 0;) {
    if (!used_.contains(db)) return db;
  }
  return abilities_.databases - 1;
}

std::string Bookmark::LibraryCode(std::string_view text) const {
  return fmt::format("#!lua name={0}{1}{2}\nredis.register_function('{0}',function() end)", name_,
                     kTextMark, text);
}

void Bookmark::AppendTo(Batch& batch, std::string_view text) {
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

Status Bookmark::NoticeNeighbours(Batch& batch) {
  if (in_library_) return {};
  KF_ASSIGN(const auto counts, CountKeys(node_));
  for (const auto& [db, count] : counts) used_.insert(db);
  if (counts.contains(db_)) batch.Touch(db_);
  return {};
}

Status Bookmark::Remove() {
  KF_ASSIGN(const auto text, Read());
  if (!text) return {};
  if (in_library_) return node_.Call({"FUNCTION", "DELETE", name_}).status();
  KF_TRY(node_.Select(db_));
  return node_.Call({"DEL", name_}).status();
}

Result<std::set<std::string>> MigrationsOn(Servers& target) {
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

Status RemoveBookkeepingOf(Servers& target,
                           const std::function<bool(const std::string& id)>& wanted) {
  for (Node* master : target.masters()) {
    KF_ASSIGN(const auto libraries, OwnLibrariesOn(*master));
    for (const std::string& name : libraries) {
      if (wanted(MigrationIdOf(name))) KF_TRY(master->Call({"FUNCTION", "DELETE", name}));
    }
  }
  return ScanKeys(target, [&](const KeyList& list) {
    Requests deletes(list.db);
    for (const std::string& key : list.keys) {
      if (key.starts_with(kOwnPrefix) && wanted(MigrationIdOf(key))) {
        deletes.Add(target.Route(key), {"UNLINK", key});
      }
    }
    return target.Run(deletes);
  });
}

}  // namespace keyferry::migrate

#include "migrate/import/input_keys.h"

#include "core/base/text.h"
#include "core/keys/write_pipeline.h"
#include "migrate/apply/expiry/stored_deadlines.h"
#include "migrate/reconcile/count_check.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate::import {
namespace {

constexpr size_t kKeysPerRelease = 1000;

using NameVisitor = std::function<Status(Db db, std::string_view key)>;

enum class From { kCommands, kAll };

// Only carried keys are visited.
Status WalkNames(const Import& load, const Stretch& stretch, From from, const NameVisitor& visit) {
  const Selection& selection = load.selection;
  const auto offer = [&](Db db, std::string_view key) {
    return selection.TargetDb(db) && selection.Includes(key) ? visit(db, key) : Status();
  };
  SourceCommand command;
  Walker walker;
  walker.on_command = [&](const aof::Entry& entry, Place) -> Status {
    KF_TRY(load.catalog.Read(entry, command));
    for (size_t i = 0; command.known() && i < command.keys().size(); ++i) {
      KF_TRY(offer(command.DbOf(i), command.keys()[i]));
    }
    return {};
  };
  if (from == From::kAll) {
    walker.on_record = [&](const rdb::Record& record, rdb::Value&, Place) {
      return record.type == rdb::Record::Type::kKey ? offer(record.db, record.name) : Status();
    };
  }
  return Walk(load.input, stretch, walker);
}

Status Delete(const Import& load, const Stretch& stretch, From from, std::optional<Db> only) {
  WritePipeline writes(load.target, load.selection);
  KF_TRY(WalkNames(load, stretch, from, [&](Db db, std::string_view key) -> Status {
    if (db != only.value_or(db)) return {};
    KF_TRY(writes.Use(db));
    resp::AppendCommand(writes.Open(db, key), {"UNLINK", key});
    return writes.SendIfFull();
  }));
  return writes.Flush();
}

}  // namespace

Status DeleteKeysOfCommands(const Import& load) {
  return Delete(load, {}, From::kCommands, std::nullopt);
}

Status DeleteKeysIn(const Import& load, const Stretch& stretch, std::optional<Db> db) {
  return Delete(load, stretch, From::kAll, db);
}

Result<ReleaseCounts> ReleaseLoadedKeys(const ImportPass& pass) {
  const Selection& selection = pass.selection;
  if (pass.owns_target) {
    std::set<Db> ours;
    for (const Db db : pass.dbs) ours.insert(selection.Mapped(db));
    return ReleaseByScan(pass.target, [&](Db db, std::string_view key) {
      return ours.contains(db) && selection.Includes(key);
    });
  }
  ReleaseCounts counts;
  KeyList list;
  KF_TRY(WalkNames(pass, {}, From::kAll, [&](Db db, std::string_view key) -> Status {
    if (!pass.dbs.contains(db)) return {};
    if (list.db != selection.Mapped(db) || list.keys.size() == kKeysPerRelease) {
      KF_TRY(ReleaseKeys(pass.target, std::exchange(list, {selection.Mapped(db)}), counts));
    }
    list.keys.emplace_back(key);
    return {};
  }));
  KF_TRY(ReleaseKeys(pass.target, list, counts));
  return counts;
}

Status RefuseClashes(const ImportPass& rehearsed, const std::string& spool_dir) {
  const Selection& selection = rehearsed.selection;
  std::map<Db, std::vector<Db>> fed_by;
  for (const Db db : rehearsed.dbs) fed_by[selection.Mapped(db)].push_back(db);
  if (fed_by.size() == rehearsed.dbs.size()) return {};

  const std::string path = fmt::format("{}/temp-names-{:016x}", spool_dir, RandomId());
  const auto seen = ForeignKeys::Create(io::RealFileSystem(), path, rehearsed.tally.names);
  KF_TRY(io::RealFileSystem().Remove(path));
  KF_TRY(seen);
  return WalkNames(rehearsed, {}, From::kAll, [&](Db db, std::string_view key) -> Status {
    const std::vector<Db>& merged = fed_by[selection.Mapped(db)];
    if (merged.size() < 2) return {};
    for (const Db other : merged) {
      KF_ASSIGN(const bool known, (*seen)->Contains(other, key));
      if (!known) continue;
      if (other == db) return {};
      return {Code::kFailed,
              DescribeClashes({fmt::format("{} is in db {} and in db {}", Quote(key), other, db)})};
    }
    return (*seen)->Insert(db, key);
  });
}

}  // namespace keyferry::migrate::import

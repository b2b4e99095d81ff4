// The commands that are about no one key: flushes, SWAPDB, scripts and functions.
#include <algorithm>

#include "migrate/files/command_loader.h"
#include "migrate/files/names.h"
#include "migrate/replay/functions.h"
#include "migrate/replay/slot_moves.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::files {
namespace {

using resp::Role;

// Whether the target's database holds this one's keys and no other's.
bool HasItsOwn(const Pass& pass, Db db) {
  const Selection& selection = pass.shared.selection;
  const auto target = selection.TargetDb(db);
  return pass.owns_target && target && std::ranges::none_of(pass.dbs, [&](Db other) {
           return other != db && selection.Mapped(other) == *target;
         });
}

}  // namespace

Status CommandLoader::TranslateKeyless(Place place) {
  const aof::Entry& entry = command_.entry();
  const resp::Args args = entry.args;
  switch (command_.role()) {
    case Role::kFlushAll:
      return TranslateFlush(std::nullopt, place);
    case Role::kFlushDb:
      return TranslateFlush(entry.db, place);
    case Role::kSwapDb:
      return TranslateSwap();
    case Role::kSlots:
      if (SlotsEmptiedBy(args) == SlotSet()) return {};
      return Refuse(
          "it is about whole slots; run BGREWRITEAOF on the node, and load the new files");
    case Role::kFunction:
      return TranslateFunction();
    case Role::kScript:
      if (args.size() != 3 || !EqualsIgnoreCase(args[1], "load")) return {};
      pass_.scripts.Learn(args[2]);
      return Everywhere(0, args);
    default:
      break;
  }
  // Modules name their commands as in FT.CREATE. No server writes CONFIG or SHUTDOWN to an AOF.
  if (args[0].find('.') == std::string_view::npos) return Refuse("it writes no data");
  if (!selection_.TargetDb(entry.db)) return {};
  KF_TRY(pass_.UseDb(entry.db));
  return Everywhere(selection_.Mapped(entry.db), args);
}

Status CommandLoader::TranslateFlush(std::optional<Db> db, Place place) {
  if (pass_.rehearsal() || (db && !pass_.dbs.contains(*db))) return {};
  if (!db && pass_.owns_target) {
    // Never FLUSHALL: someone may have begun to use another database.
    for (const Db each : pass_.dbs)
      KF_TRY(Everywhere(selection_.Mapped(each), {"FLUSHDB", "ASYNC"}));
    return {};
  }
  if (db && HasItsOwn(pass_, *db)) return Everywhere(selection_.Mapped(*db), {"FLUSHDB", "ASYNC"});
  KF_TRY(Flush());
  const Place from = std::max(flushed_[db], flushed_[std::nullopt]);
  flushed_[db] = place;
  return DeleteKeysIn(pass_, {from, place}, db);
}

Status CommandLoader::TranslateFunction() {
  KF_ASSIGN(FunctionChanges changes, ChangesOfFunctionCommand(command_.entry().args));
  if (changes.flush) changes.deleted.assign(pass_.libraries.begin(), pass_.libraries.end());
  for (const std::string& name : changes.deleted) {
    if (pass_.libraries.erase(name) > 0) KF_TRY(Everywhere(0, {"FUNCTION", "DELETE", name}));
  }
  for (const std::string& code : changes.loaded) {
    pass_.libraries.emplace(LibraryName(code));
    KF_TRY(Everywhere(0, {"FUNCTION", "LOAD", "REPLACE", code}));
  }
  return {};
}

Status CommandLoader::TranslateSwap() {
  const resp::Args args = command_.entry().args;
  const auto a = ParseInt<Db>(args[1]);
  const auto b = ParseInt<Db>(args[2]);
  if (!a || !b) return Error(Code::kDamaged, "the file has a SWAPDB that names no database");
  if (a == b || (!selection_.TargetDb(*a) && !selection_.TargetDb(*b))) return {};
  for (const Db db : {*a, *b}) {
    // A flush by name could not follow keys that a swap has taken to a shared database.
    const auto target = selection_.TargetDb(db);
    if (!pass_.owns_target || !target || selection_.SourceDbs(*target).size() > 1) {
      return Refuse("one of its databases is left out, or shared with other keys");
    }
    KF_TRY(pass_.UseDb(db));
  }
  if (pass_.abilities.cluster) return Refuse("a cluster cannot swap databases");
  return Everywhere(
      0, {"SWAPDB", resp::Decimal(selection_.Mapped(*a)), resp::Decimal(selection_.Mapped(*b))});
}

Status CommandLoader::Everywhere(Db target_db, resp::Args args) {
  if (!pass_.abilities.cluster) {
    resp::AppendCommand(batch_.OpenInDb(target_db, Batch::Reach::kEveryNode), args);
    return {};
  }
  KF_TRY(Flush());
  return pass_.rehearsal() ? Status() : pass_.target.CallEverywhere(args, target_db);
}

}  // namespace keyferry::migrate::files

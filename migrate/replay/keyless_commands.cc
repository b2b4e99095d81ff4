#include "migrate/replay/keyless_commands.h"

#include "migrate/replay/functions.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

using Reach = Batch::Reach;

// Whether the target's database holds this one's keys and no other's.
bool MapsAlone(const Selection& selection, Db db) {
  const auto target = selection.TargetDb(db);
  return target && selection.SourceDbs(*target).size() == 1;
}

std::optional<Wipe> Flush(ShardState& shard, const Abilities& target, std::optional<Db> db,
                          bool owns_dbs, Batch& batch) {
  const Selection& selection = shard.shared.selection;
  // A database that the target lacks has had no key written to it.
  if (db && selection.TargetDb(*db).value_or(target.databases) >= target.databases)
    return std::nullopt;
  if (!owns_dbs || (db && !MapsAlone(selection, *db))) return Wipe{db};
  // Never FLUSHALL: someone may have begun to use another database.
  for (const Db ours : shard.shared.ownership.databases()) {
    if (db && selection.Mapped(*db) != ours) continue;
    ++batch.flushes;
    resp::AppendCommand(batch.OpenInDb(ours, Reach::kEveryNode), {"FLUSHDB", "ASYNC"});
  }
  return std::nullopt;
}

Status SwapDb(ShardState& shard, const Abilities& target, resp::Args args, bool owns_dbs,
              Batch& batch) {
  const Selection& selection = shard.shared.selection;
  const Db a = ParseInt<Db>(args[1]).value_or(0);
  const Db b = ParseInt<Db>(args[2]).value_or(0);
  if (a == b || (!selection.TargetDb(a) && !selection.TargetDb(b))) return {};
  for (const Db db : {a, b}) {
    const auto mapped = selection.TargetDb(db);
    if (!mapped) continue;
    KF_TRY(target.CheckDb(db, *mapped));
    KF_TRY(shard.UseDb(db));
  }
  KF_TRY(shard.shared.folder.Update([&](FolderRecord& record) {
    record.swapped_dbs.insert({a, b});
  }));
  const bool passes =
      !target.cluster && owns_dbs && MapsAlone(selection, a) && MapsAlone(selection, b);
  if (passes) {
    resp::AppendCommand(
        batch.OpenKeyless(Reach::kEveryNode),
        {"SWAPDB", resp::Decimal(selection.Mapped(a)), resp::Decimal(selection.Mapped(b))});
    batch.Touch(selection.Mapped(a));
    batch.Touch(selection.Mapped(b));
  }
  // The journal knows keys by the database that they were in.
  const bool surely =
      !passes || !shard.deadlines.empty() || !batch.notes().empty() || shard.shared.unsettled.any();
  (surely ? batch.unsettles : batch.unsettles_with_doubts) = "the source has swapped two databases";
  return {};
}

// Those that this shard has loaded, and no other source has too.
std::set<std::string> LibrariesOnlyOf(const ShardState& shard) {
  return shard.shared.folder.Get([&](const FolderRecord& folder) {
    const ShardRecord& ours = folder.shards[shard.index];
    std::set<std::string> names = ours.libraries;
    for (const ShardRecord& other : folder.shards) {
      if (other.source == ours.source) continue;
      for (const std::string& name : other.libraries) names.erase(name);
    }
    return names;
  });
}

Status Function(ShardState& shard, resp::Args args, Batch& batch) {
  KF_ASSIGN(FunctionChanges changes, ChangesOfFunctionCommand(args));
  if (changes.flush) {
    const std::set<std::string> ours = LibrariesOnlyOf(shard);
    changes.deleted.assign(ours.begin(), ours.end());
  }
  for (const std::string& name : changes.deleted) {
    resp::AppendCommand(batch.OpenKeyless(Reach::kEveryNode), {"FUNCTION", "DELETE", name});
  }
  for (const std::string& code : changes.loaded) {
    KF_TRY(shard.NoteLibrary(LibraryName(code)));
    resp::AppendCommand(batch.OpenKeyless(Reach::kEveryNode),
                        {"FUNCTION", "LOAD", "REPLACE", code});
  }
  return {};
}

void Publish(const aof::Entry& entry, Batch& batch) {
  const std::string_view channel = entry.args[1];
  // Sentinels that heard another deployment's hellos would join it.
  if (channel.starts_with("__sentinel__:") || channel.starts_with(kOwnPrefix)) return;
  const bool sharded = EqualsIgnoreCase(entry.args[0], "spublish");
  batch.OpenKeyless(sharded ? Reach::kChannel : Reach::kAnyNode, SlotOf(channel)) += entry.raw;
}

}  // namespace

Result<std::optional<Wipe>> TranslateKeyless(ShardState& shard, const Abilities& target,
                                             resp::Role role, const aof::Entry& entry,
                                             bool owns_dbs, Batch& batch) {
  switch (role) {
    case resp::Role::kFlushAll:
      return Flush(shard, target, std::nullopt, owns_dbs, batch);
    case resp::Role::kFlushDb:
      return Flush(shard, target, entry.db, owns_dbs, batch);
    case resp::Role::kSwapDb:
      KF_TRY(SwapDb(shard, target, entry.args, owns_dbs, batch));
      break;
    case resp::Role::kFunction:
      KF_TRY(Function(shard, entry.args, batch));
      break;
    case resp::Role::kPublish:
      if (shard.shared.rivals.carries_messages()) Publish(entry, batch);
      break;
    case resp::Role::kScript:
      if (EqualsIgnoreCase(entry.args[1], "load"))
        batch.OpenKeyless(Reach::kEveryNode) += entry.raw;
      break;
    default:
      if (const auto db = shard.shared.selection.TargetDb(entry.db)) {
        KF_TRY(target.CheckDb(entry.db, *db));
        batch.OpenInDb(*db, Reach::kEveryNode) += entry.raw;
      }
  }
  return std::optional<Wipe>();
}

}  // namespace keyferry::migrate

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
                          Batch& batch) {
  const Selection& selection = shard.shared.selection;
  // A database that the target lacks has had no key written to it.
  if (db && selection.TargetDb(*db).value_or(target.databases) >= target.databases)
    return std::nullopt;
  if (!shard.shared.OwnsTarget() || !(db ? MapsAlone(selection, *db) : selection.whole())) {
    return Wipe{db};
  }
  ++batch.flushes;
  if (db) {
    resp::AppendCommand(batch.OpenInDb(selection.Mapped(*db), Reach::kEveryNode),
                        {"FLUSHDB", "ASYNC"});
  } else {
    resp::AppendCommand(batch.OpenKeyless(Reach::kEveryNode), {"FLUSHALL", "ASYNC"});
  }
  return std::nullopt;
}

Status SwapDb(ShardState& shard, const Abilities& target, resp::Args args, Batch& batch) {
  const Selection& selection = shard.shared.selection;
  const Db a = ParseInt<Db>(args[1]).value_or(0);
  const Db b = ParseInt<Db>(args[2]).value_or(0);
  if (a == b || (!selection.TargetDb(a) && !selection.TargetDb(b))) return {};
  for (const Db db : {a, b}) {
    if (const auto mapped = selection.TargetDb(db)) KF_TRY(target.CheckDb(db, *mapped));
  }
  KF_TRY(shard.shared.folder.Update([&](FolderRecord& record) {
    record.swapped_dbs.insert({a, b});
  }));
  const bool passes = !target.cluster && shard.shared.OwnsTarget() && MapsAlone(selection, a) &&
                      MapsAlone(selection, b);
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

Status Function(ShardState& shard, resp::Args args, Batch& batch) {
  const Shared& shared = shard.shared;
  if (FlushesFunctions(args) && (shared.sources.size() > 1 || !shared.selection.prefix().empty() ||
                                 shared.folder.Get(&FolderRecord::has_foreign_keys))) {
    return shard.Skip(
        "the source flushed its functions, and others may have functions on the target");
  }
  resp::AppendCommand(batch.OpenKeyless(Reach::kEveryNode), RepeatableFunctionCommand(args));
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
                                             Batch& batch) {
  switch (role) {
    case resp::Role::kFlushAll:
      return Flush(shard, target, std::nullopt, batch);
    case resp::Role::kFlushDb:
      return Flush(shard, target, entry.db, batch);
    case resp::Role::kSwapDb:
      KF_TRY(SwapDb(shard, target, entry.args, batch));
      break;
    case resp::Role::kFunction:
      KF_TRY(Function(shard, entry.args, batch));
      break;
    case resp::Role::kPublish:
      Publish(entry, batch);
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

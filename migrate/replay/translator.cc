#include "migrate/replay/translator.h"

namespace keyferry::migrate {
namespace {

using NoteKind = Batch::NoteKind;
using resp::Role;

constexpr Millis kFlavourPatience{500};
// A migration that has come since cannot have written anything yet.
constexpr Millis kLookGoodFor{2};

// It may reach keys other than those in the usual places, which a prefix cannot find.
bool IsOpaque(const SourceCommand& command) {
  return command.is_script() || command.role() == Role::kSort || command.HasUnusualKeys();
}

// Whether the type of what it writes is known beforehand.
bool TellsItsType(const SourceCommand& command) {
  return !IsOpaque(command) && command.role() != Role::kRestore &&
         command.role() != Role::kRestoreAsking;
}

// twemproxy knows the commands of Redis 4.0.
bool PassesAProxy(const SourceCommand& command) {
  if (command.spec().name.empty() || IsOpaque(command)) return false;
  // A flush is made by name, and the rest of the keyless commands go nowhere.
  return command.keys().empty() ? command.role() != Role::kFunction
                                : command.spec().since <= resp::Version{4, 0};
}

}  // namespace

Translator::Translator(net::Loop& loop, ShardState& shard, const Abilities& target,
                       KeyWriter& writer)
    : loop_(loop),
      shard_(shard),
      selection_(shard.shared.selection),
      target_(target),
      catalog_(loop, shard.shared),
      command_(catalog_, selection_, target),
      plain_(target),
      moves_(shard),
      expiry_(target, shard.deadlines, writer) {}

Result<std::optional<Wipe>> Translator::Translate(const aof::Entry& entry, Batch& batch) {
  const std::optional<Wipe> none;
  if (entry.args.empty()) return none;
  KF_TRY(command_.Read(entry));
  const Role role = command_.role();
  const size_t keys = command_.keys().size();
  if (role == Role::kMulti) batch.BeginTransaction();
  if (role == Role::kExec) batch.EndTransaction();
  if (role == Role::kChatter || role == Role::kMulti || role == Role::kExec) return none;
  if (role != Role::kPublish && (role != Role::kDelete || keys > 1)) ++batch.client_writes;

  if (command_.lacks_arguments()) {
    return Error(Code::kFailed, "the source sent {} with too few arguments",
                 DescribeCommand(entry.raw));
  }
  if (role == Role::kSlots) {
    KF_TRY(moves_.Follow(entry));
    return none;
  }
  if (plain_.Covers(role, entry.args)) {
    KF_TRY(plain_.Restate(role, entry, batch, [&](const aof::Entry& plain) {
      return Translate(plain, batch).status();
    }));
    return none;
  }
  const bool keyed = keys > 0 || command_.is_script();
  if (!command_.known() || (!keyed && !CanRun())) {
    KF_TRY(Refuse());
    return none;
  }
  if (command_.reach_unknown() && selection_.TargetDb(entry.db)) {
    KF_ASSIGN(const bool shared, TargetIsShared());
    if (shared) {
      KF_TRY(shard_.Skip(fmt::format(
          "nothing tells which keys the command {} changes, and others have keys on the target",
          DescribeCommand(entry.raw))));
      return none;
    }
  }
  if (keyed) {
    KF_TRY(command_.Choose([&](Db db, std::string_view key) { return Admit(db, key, batch); }));
    if (!command_.carries_none()) KF_TRY(NoteStreamsRead());
    const bool linked = command_.is_script() || (keys > 1 && !command_.splits());
    KF_TRY(linked ? TranslateLinked(batch) : TranslateKeyed(batch));
    return none;
  }
  if (target_.proxy && (role == Role::kPublish || role == Role::kScript)) return none;
  if (role == Role::kScript && entry.args.size() == 3) scripts_.Learn(entry.args[2]);
  ++batch.carried;
  const bool of_whole_dbs =
      role == Role::kFlushAll || role == Role::kFlushDb || role == Role::kSwapDb;
  if (of_whole_dbs) KF_TRY(TargetIsShared());
  const bool owns_dbs =
      of_whole_dbs && !command_.renamed() && shard_.shared.ownership.OwnsDatabases();
  return TranslateKeyless(shard_, target_, role, entry, owns_dbs, batch);
}

Result<bool> Translator::TargetIsShared() {
  Shared& shared = shard_.shared;
  if (!shared.ownership.shared() && Since(looked_for_neighbours_) > kLookGoodFor) {
    KF_ASSIGN(Servers * target, catalog_.Target());
    KF_TRY(shared.rivals.LookAtTarget(*target, Rivals::Standing::kRunning));
    looked_for_neighbours_ = SteadyNow();
  }
  return shared.ownership.shared();
}

// Before 7.4, a source does not stream how many entries a consumer group has read.
Status Translator::NoteStreamsRead() {
  const bool claims = command_.spec().name == "xclaim";
  if (claims || command_.role() == Role::kRename || command_.role() == Role::kMove ||
      command_.role() == Role::kCopy) {
    const size_t last = command_.keys().size() - 1;
    shard_.streams_read.With([&](auto& streams) {
      if (streams) (*streams)[command_.DbOf(last)].emplace(command_.keys()[last]);
    });
  }
  if (!claims || groups_noted_) return {};
  KF_TRY(shard_.shared.folder.Update([](FolderRecord& r) { r.has_consumer_groups = true; }));
  groups_noted_ = true;
  return {};
}

// For a command that cannot be run, and whose keys, if it has any, are not known for sure.
Status Translator::Refuse() {
  const aof::Entry& entry = command_.entry();
  const auto& keys = command_.keys();
  if (command_.role() == Role::kPublish) return {};
  if (!keys.empty() && !(selection_.TargetDb(entry.db) && selection_.Includes(keys[0]))) return {};
  return shard_.Skip(fmt::format("the target, {}, cannot run the command {}", target_.product,
                                 DescribeCommand(entry.raw)));
}

bool Translator::CanRun() const {
  return !command_.too_new() && !command_.too_large() &&
         (command_.keys().empty() || !command_.renamed()) &&
         (selection_.prefix().empty() || !IsOpaque(command_)) &&
         (!selection_.filters_types() || TellsItsType(command_)) &&
         (!target_.proxy || PassesAProxy(command_));
}

Result<bool> Translator::Admit(Db db, std::string_view key, Batch& batch) {
  const auto target_db = selection_.TargetDb(db);
  if (!target_db || !selection_.Includes(key)) return false;
  KF_TRY(target_.CheckDb(db, *target_db));
  // The key that MIGRATE brings is the only copy.
  if (command_.role() != Role::kRestoreAsking) {
    KF_ASSIGN(const bool left, moves_.LeaveToOwner(key));
    if (left) return false;
  }
  KF_TRY(shard_.UseDb(db));
  if (!shard_.shared.ownership.foreign_keys) return true;
  // It must not be built on, and is not ours to delete. If the source has it, the repair says so.
  KF_ASSIGN(const bool foreign, shard_.shared.ownership.IsForeign(*target_db, key));
  if (foreign) batch.AddNote(NoteKind::kDoubt, db, key);
  return !foreign;
}

// A command on one key, or on several that have no bearing on each other.
Status Translator::TranslateKeyed(Batch& batch) {
  const aof::Entry& entry = command_.entry();
  const resp::CommandSpec& spec = command_.spec();
  const auto& keys = command_.keys();
  if (command_.carries_none()) {
    ++batch.filtered;
    return {};
  }
  const std::string_view type = selection_.filters_types() ? resp::TypeWrittenBy(spec) : "";
  if (!type.empty() && !selection_.IncludesType(type)) {
    LeaveOutByType(batch);
    return {};
  }
  ++batch.carried;
  if (!CanRun()) {
    for (size_t i = 0; i < keys.size(); ++i) {
      if (command_.carries(i)) batch.AddNote(NoteKind::kDoubt, entry.db, keys[i]);
    }
    return {};
  }
  if (command_.splits()) {
    command_.AppendEach(batch);
    return {};
  }
  if (entry.estimated) batch.AddNote(NoteKind::kEstimated, entry.db, keys[0]);
  if (spec.role == Role::kRestoreAsking) {
    // Nothing orders this against the DEL in the stream of the shard that the key came from.
    KF_TRY(shard_.shared.unsettled.Add(SlotSet().set(Index(SlotOf(keys[0]))),
                                       "slots have moved on the source"));
  }
  KF_TRY(expiry_.Translate(spec.role, entry, keys[0], batch));
  // Before 3.2, PERSIST revives an expired key, which the snapshot has left out.
  if (spec.name == "persist") batch.ExpectChange();
  return {};
}

void Translator::LeaveOutByType(Batch& batch) {
  ++batch.filtered;
  if (command_.role() != Role::kSet && command_.role() != Role::kSetMany) return;
  // The string takes the place of a key that may have been carried.
  const auto& keys = command_.keys();
  for (size_t i = 0; i < keys.size(); ++i) {
    if (!command_.carries(i)) continue;
    resp::AppendCommand(batch.Open(command_.DbOf(i), keys[i]), {"UNLINK", keys[i]});
  }
}

// A command that builds one key from others, or a script.
Status Translator::TranslateLinked(Batch& batch) {
  const auto& keys = command_.keys();
  const Scripts::Facts script = command_.is_script() ? ReadScript(batch) : Scripts::Facts();
  const bool strays = command_.is_script() && (keys.empty() || !script.keeps_to_its_keys);
  if (strays ? !selection_.TargetDb(command_.entry().db) : command_.carries_none()) {
    ++batch.filtered;
    return {};
  }
  ++batch.carried;
  bool runs =
      command_.carries_all() && CanRun() && !command_.renamed() &&
      (keys.empty() ? !target_.cluster : command_.KeysGoTogether() && !selection_.filters_types());
  if (strays && runs) {
    KF_ASSIGN(const bool shared, selection_.whole() ? TargetIsShared() : Result(true));
    runs = !shared;
    KF_TRY(shard_.UseDb(command_.entry().db));
  }
  const bool by_pattern = command_.SortsByPattern();
  if (runs && !(by_pattern && target_.cluster)) command_.AppendWhole(batch);
  if (runs && script.uses_time) shard_.deadlines.NoteLate();
  const bool doubtful = !runs || script.uses_time || script.may_differ || by_pattern ||
                        (command_.role() == Role::kCopy && CopyMayDropFields());
  if (strays) {
    (doubtful ? batch.unsettles : batch.unsettles_with_wrong_values) =
        keys.empty() ? "a replicated script names none of its keys"
                     : "a replicated script may use keys that it does not name";
  }
  for (size_t i = 0; i < keys.size(); ++i) {
    if (!command_.carries(i)) continue;
    const NoteKind link = i == 0 ? NoteKind::kLinked : NoteKind::kLinkedToPrevious;
    batch.AddNote(doubtful ? NoteKind::kDoubt : link, command_.DbOf(i), keys[i]);
  }
  const Role role = command_.role();
  const bool moves_deadline = role == Role::kRename || role == Role::kCopy || role == Role::kMove;
  if (!moves_deadline || doubtful || shard_.deadlines.empty()) return {};
  return shard_.deadlines.NoteRenamed(command_.DbOf(keys.size() - 1), keys.back());
}

// Valkey leaves a hash's expired fields out of a copy, and never streams their deletion from it.
// A source that does not answer is taken to be such a one.
bool Translator::CopyMayDropFields() {
  if (!HasFieldDeadlines(target_.version)) return false;
  if (!copy_may_drop_fields_) {
    const auto source =
        shard_.shared.ConnectSource(loop_, shard_.record().source, kFlavourPatience);
    copy_may_drop_fields_ =
        !source.ok() || ((*source)->info().valkey() && HasFieldDeadlines((*source)->version()));
  }
  return *copy_may_drop_fields_;
}

Scripts::Facts Translator::ReadScript(Batch& batch) {
  const resp::Args args = command_.entry().args;
  const Scripts::Facts facts = scripts_.Call(command_.role(), args);
  // Later calls come by hash, and may be for any node.
  if (facts.is_new && !target_.proxy) {
    resp::AppendCommand(batch.OpenKeyless(Batch::Reach::kEveryNode), {"SCRIPT", "LOAD", args[1]});
  }
  return facts;
}

}  // namespace keyferry::migrate

#include "migrate/replay/translator.h"

namespace keyferry::migrate {
namespace {

using NoteKind = Batch::NoteKind;
using resp::Role;

constexpr Millis kFlavourPatience{500};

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
  if (keyed) {
    KF_TRY(command_.Choose([&](Db db, std::string_view key) { return Admit(db, key, batch); }));
    const bool linked = command_.is_script() || (keys > 1 && !command_.splits());
    KF_TRY(linked ? TranslateLinked(batch) : TranslateKeyed(batch));
    return none;
  }
  if (target_.proxy && (role == Role::kPublish || role == Role::kScript)) return none;
  if (role == Role::kScript && entry.args.size() == 3) scripts_.Learn(entry.args[2]);
  ++batch.carried;
  return TranslateKeyless(shard_, target_, role, entry, batch);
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
  if (ForeignKeys* foreign = shard_.shared.foreign_keys.get()) {
    KF_ASSIGN(const bool was_there, foreign->Contains(*target_db, key));
    if (was_there) batch.AddNote(NoteKind::kForeign, db, key);
  }
  return true;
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
  const bool uses_time = command_.is_script() && ScriptUsesTime(batch);
  if (keys.empty() ? !selection_.TargetDb(command_.entry().db) : command_.carries_none()) {
    ++batch.filtered;
    return {};
  }
  ++batch.carried;

  const bool runs = command_.carries_all() && CanRun() &&
                    (keys.empty() ? !target_.cluster && selection_.whole()
                                  : command_.KeysGoTogether() && !selection_.filters_types());
  const bool by_pattern = command_.SortsByPattern();
  if (runs && !(by_pattern && target_.cluster)) command_.AppendWhole(batch);
  const bool doubtful =
      !runs || uses_time || by_pattern || (command_.role() == Role::kCopy && CopyMayDropFields());
  if (keys.empty()) {
    (doubtful ? batch.unsettles : batch.unsettles_with_doubts) =
        "a replicated script names none of its keys";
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

bool Translator::ScriptUsesTime(Batch& batch) {
  const resp::Args args = command_.entry().args;
  const Scripts::Facts facts = scripts_.Call(command_.role(), args);
  // Later calls come by hash, and may be for any node.
  if (facts.is_new && !target_.proxy) {
    resp::AppendCommand(batch.OpenKeyless(Batch::Reach::kEveryNode), {"SCRIPT", "LOAD", args[1]});
  }
  return facts.uses_time;
}

}  // namespace keyferry::migrate

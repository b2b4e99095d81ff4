#include "migrate/replay/translator.h"

#include <algorithm>

#include "migrate/journal/key_names.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

using NoteKind = Batch::NoteKind;
using resp::Role;

bool IsScript(Role role) { return role == Role::kEval || role == Role::kEvalSha; }

// SORT can read keys that it does not name.
bool ReadsByPattern(resp::Args args) {
  return std::any_of(args.begin() + 2, args.end(), [](std::string_view arg) {
    return EqualsIgnoreCase(arg, "by") || EqualsIgnoreCase(arg, "get");
  });
}

}  // namespace

Translator::Translator(net::Loop& loop, ShardState& shard, const Abilities& target,
                       KeyWriter& writer)
    : shard_(shard),
      selection_(shard.shared.selection),
      target_(target),
      catalog_(loop, shard.shared),
      expiry_(target, shard.deadlines, writer) {}

Result<std::optional<Wipe>> Translator::Translate(const aof::Entry& entry, Batch& batch) {
  const std::optional<Wipe> none;
  if (entry.args.empty()) return none;
  KF_ASSIGN(const resp::CommandSpec* spec, catalog_.Look(entry.args, keys_));
  const Role role = spec != nullptr ? spec->role : Role::kWrite;
  if (role == Role::kMulti) batch.BeginTransaction();
  if (role == Role::kExec) batch.EndTransaction();
  if (role == Role::kChatter || role == Role::kMulti || role == Role::kExec) return none;
  if (role != Role::kPublish && (role != Role::kDelete || keys_.size() > 1)) ++batch.client_writes;

  if (spec != nullptr && entry.args.size() < spec->min_args) {
    return Error(Code::kFailed, "the source sent {} with too few arguments",
                 DescribeCommand(entry.raw));
  }
  if (spec == nullptr || (keys_.empty() && !IsScript(role) && !CanRun(*spec, entry))) {
    const bool left_out =
        role == Role::kPublish ||
        (!keys_.empty() && !(selection_.TargetDb(entry.db) && selection_.Includes(keys_[0])));
    if (!left_out) {
      KF_TRY(shard_.Skip(fmt::format("the target, {}, cannot run the command {}", target_.product,
                                     DescribeCommand(entry.raw))));
    }
    return none;
  }
  if (!keys_.empty() || IsScript(role)) {
    KF_TRY(TranslateKeyed(*spec, entry, batch));
    return none;
  }
  if (target_.proxy && (role == Role::kPublish || role == Role::kScript)) return none;
  if (role == Role::kScript && entry.args.size() == 3) scripts_.Learn(entry.args[2]);
  ++batch.carried;
  return TranslateKeyless(shard_, target_, role, entry, batch);
}

bool Translator::CanRun(const resp::CommandSpec& spec, const aof::Entry& entry) const {
  const auto fits = [&](std::string_view arg) { return arg.size() <= target_.max_bulk_bytes; };
  if (spec.since > target_.version || !(fits(entry.raw) || std::ranges::all_of(entry.args, fits)))
    return false;
  if (!target_.proxy && !selection_.filters_keys()) return true;
  // These reach keys that a prefix cannot find, or bring a type that is not known beforehand.
  const bool opaque =
      IsScript(spec.role) || spec.role == Role::kSort ||
      (spec.name.empty() && (keys_.size() != 1 || keys_[0].data() != entry.args[1].data()));
  if (opaque && !selection_.prefix().empty()) return false;
  if (selection_.filters_types() &&
      (opaque || spec.role == Role::kRestore || spec.role == Role::kRestoreAsking)) {
    return false;
  }
  if (!target_.proxy) return true;
  // A flush is made by name, and the rest of the keyless commands go nowhere.
  return keys_.empty() ? !IsScript(spec.role) && spec.role != Role::kFunction && !spec.name.empty()
                       : !opaque && !spec.name.empty() && spec.since <= resp::Version{4, 0};
}

bool Translator::KeysGoTogether() const {
  if (!target_.cluster || keys_.size() == 1) return true;
  return !target_.proxy && selection_.InOneSlot(keys_);
}

Result<bool> Translator::Admit(Db db, std::string_view key, Batch& batch) {
  const auto target_db = selection_.TargetDb(db);
  if (!target_db || !selection_.Includes(key)) return false;
  KF_TRY(target_.CheckDb(db, *target_db));
  if (ForeignKeys* foreign = shard_.shared.foreign_keys.get()) {
    KF_ASSIGN(const bool was_there, foreign->Contains(*target_db, key));
    if (was_there) batch.AddNote(NoteKind::kForeign, db, key);
  }
  return true;
}

Status Translator::TranslateKeyed(const resp::CommandSpec& spec, const aof::Entry& entry,
                                  Batch& batch) {
  const bool independent = spec.role == Role::kDelete || spec.role == Role::kSetMany;
  if (!independent && (keys_.size() != 1 || IsScript(spec.role) || spec.role == Role::kMove)) {
    return TranslateLinked(spec, entry, batch);
  }
  admitted_.clear();
  for (const std::string_view key : keys_) {
    KF_ASSIGN(const bool admitted, Admit(entry.db, key, batch));
    admitted_.push_back(admitted);
  }
  if (std::ranges::find(admitted_, true) == admitted_.end()) {
    ++batch.filtered;
    return {};
  }
  const std::string_view type = selection_.filters_types() ? resp::TypeWrittenBy(spec) : "";
  if (!type.empty() && !selection_.IncludesType(type)) {
    LeaveOutByType(spec, entry, batch);
    return {};
  }
  ++batch.carried;
  if (!CanRun(spec, entry)) {
    for (size_t i = 0; i < keys_.size(); ++i) {
      if (admitted_[i]) batch.AddNote(NoteKind::kDoubt, entry.db, keys_[i]);
    }
    return {};
  }
  if (independent) {
    TranslateEach(spec, entry, batch);
    return {};
  }
  if (entry.estimated) batch.AddNote(NoteKind::kEstimated, entry.db, keys_[0]);
  if (spec.role == Role::kRestoreAsking) {
    // Nothing orders this against the DEL in the stream of the shard that the key came from.
    KF_TRY(shard_.shared.unsettled.Add(SlotSet().set(Index(SlotOf(keys_[0]))),
                                       "slots have moved on the source"));
  }
  KF_TRY(expiry_.Translate(spec.role, entry, keys_[0], batch));
  // Before 3.2, PERSIST revives an expired key, which the snapshot has left out.
  if (spec.name == "persist") batch.ExpectChange();
  return {};
}

void Translator::LeaveOutByType(const resp::CommandSpec& spec, const aof::Entry& entry,
                                Batch& batch) {
  ++batch.filtered;
  if (spec.role != Role::kSet && spec.role != Role::kSetMany) return;
  // The string takes the place of a key that may have been carried.
  for (size_t i = 0; i < keys_.size(); ++i) {
    if (admitted_[i]) resp::AppendCommand(batch.Open(entry.db, keys_[i]), {"UNLINK", keys_[i]});
  }
}

// DEL, MSET and their kin: whole if they can be, else a key at a time.
void Translator::TranslateEach(const resp::CommandSpec& spec, const aof::Entry& entry,
                               Batch& batch) {
  const bool deletes = spec.role == Role::kDelete;
  const bool whole = std::ranges::find(admitted_, false) == admitted_.end() && KeysGoTogether() &&
                     (deletes || !target_.proxy);
  if (whole && spec.name == "msetnx") {
    // It succeeded on the source, and must not depend on a key that is in doubt on the target.
    args_.assign(entry.args.begin(), entry.args.end());
    args_[0] = "MSET";
    resp::AppendCommand(batch.Open(entry.db, keys_[0]), args_);
  } else if (whole) {
    batch.Open(entry.db, keys_[0]) += entry.raw;
  }
  if (whole) return;
  for (size_t i = 0; i < keys_.size(); ++i) {
    if (!admitted_[i]) continue;
    if (deletes) {
      resp::AppendCommand(batch.Open(entry.db, keys_[i]), {entry.args[0], keys_[i]});
    } else if (2 * i + 2 < entry.args.size()) {
      resp::AppendCommand(batch.Open(entry.db, keys_[i]), {"SET", keys_[i], entry.args[2 * i + 2]});
    }
  }
}

// A command that builds one key from others, or a script.
Status Translator::TranslateLinked(const resp::CommandSpec& spec, const aof::Entry& entry,
                                   Batch& batch) {
  // MOVE has one name in two databases. COPY's second key may be in another.
  if (spec.role == Role::kMove) keys_.push_back(keys_[0]);
  const Db destination = DestinationDb(entry.db, entry.args);
  const auto db_of = [&](size_t i) { return i + 1 == keys_.size() ? destination : entry.db; };
  admitted_.clear();
  for (size_t i = 0; i < keys_.size(); ++i) {
    KF_ASSIGN(const bool admitted, Admit(db_of(i), keys_[i], batch));
    admitted_.push_back(admitted);
  }
  const auto carried = static_cast<size_t>(std::ranges::count(admitted_, true));
  const bool uses_time = IsScript(spec.role) && ScriptUsesTime(spec.role, entry, batch);
  if (keys_.empty() ? !selection_.TargetDb(entry.db) : carried == 0) {
    ++batch.filtered;
    return {};
  }
  ++batch.carried;

  const bool runs = carried == keys_.size() && CanRun(spec, entry) &&
                    (keys_.empty() ? !target_.cluster && selection_.whole()
                                   : KeysGoTogether() && !selection_.filters_types());
  const bool by_pattern = spec.role == Role::kSort && ReadsByPattern(entry.args);
  if (runs && !(by_pattern && target_.cluster)) AppendLinked(spec, entry, destination, batch);
  const bool doubtful = !runs || uses_time || by_pattern;
  if (keys_.empty()) {
    (doubtful ? batch.unsettles : batch.unsettles_with_doubts) =
        "a replicated script names none of its keys";
  }
  for (size_t i = 0; i < keys_.size(); ++i) {
    if (!admitted_[i]) continue;
    const NoteKind link = i == 0 ? NoteKind::kLinked : NoteKind::kLinkedToPrevious;
    batch.AddNote(doubtful ? NoteKind::kDoubt : link, db_of(i), keys_[i]);
  }
  const bool moves_deadline =
      spec.role == Role::kRename || spec.role == Role::kCopy || spec.role == Role::kMove;
  if (!moves_deadline || doubtful || shard_.deadlines.empty()) return {};
  return shard_.deadlines.NoteRenamed(destination, keys_.back());
}

void Translator::AppendLinked(const resp::CommandSpec& spec, const aof::Entry& entry,
                              Db destination, Batch& batch) {
  const Db target_db = selection_.Mapped(destination);
  const resp::Decimal number(target_db);
  const bool same_db = target_db == selection_.Mapped(entry.db);
  if (spec.role == Role::kMove || spec.role == Role::kCopy) {
    if (same_db && keys_[0] == keys_[1]) return;
    args_.assign({entry.args[0], keys_[0], spec.role == Role::kMove ? number : keys_[1]});
    if (spec.role == Role::kCopy) args_.emplace_back("REPLACE");
    if (spec.role == Role::kCopy && !same_db) args_.insert(args_.end(), {"DB", number});
    resp::AppendCommand(batch.Open(entry.db, keys_[0]), args_);
    batch.Touch(target_db);
  } else {
    batch.Open(entry.db, keys_.empty() ? std::string_view() : keys_[0]) += entry.raw;
  }
}

bool Translator::ScriptUsesTime(Role role, const aof::Entry& entry, Batch& batch) {
  if (role == Role::kEvalSha) return scripts_.UsesTime(entry.args[1]);
  const Scripts::Facts facts = scripts_.Learn(entry.args[1]);
  // Later calls come by hash, and may be for any node.
  if (facts.is_new && !target_.proxy) {
    resp::AppendCommand(batch.OpenKeyless(Batch::Reach::kEveryNode),
                        {"SCRIPT", "LOAD", entry.args[1]});
  }
  return facts.uses_time;
}

}  // namespace keyferry::migrate

#include "migrate/translate/translator.h"

#include "core/base/text.h"
#include "core/client/key_prefix.h"
#include "migrate/translate/functions.h"

namespace keyferry::migrate {

namespace {

using NoteKind = Batch::NoteKind;
using Reach = Batch::Reach;
using resp::Role;

constexpr const char* kSlotsMoved = "slots have moved on the source";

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

// The slots whose keys TRIMSLOTS or a CLUSTER command deletes; nothing if it is in no known form.
std::optional<SlotSet> SlotsEmptiedBy(resp::Args args) {
  // Valkey tells its replicas of each step of either kind of migration.
  if (EqualsIgnoreCase(args[1], "syncslots") || EqualsIgnoreCase(args[1], "setslot"))
    return SlotSet();
  if (EqualsIgnoreCase(args[1], "flushslot") && args.size() > 2) return ParseSlots(args[2]);
  // TRIMSLOTS RANGES count first last...
  if (!EqualsIgnoreCase(args[1], "ranges") || args.size() % 2 == 0) return std::nullopt;
  SlotSet slots;
  for (size_t i = 3; i < args.size(); i += 2) {
    const auto range = ParseSlots(fmt::format("{}-{}", args[i], args[i + 1]));
    if (!range) return std::nullopt;
    slots |= *range;
  }
  return slots;
}

}  // namespace

Translator::Translator(Origin origin, const Selection& selection, const Capabilities& target,
                       ScriptCache& scripts, std::string owner)
    : origin_(origin),
      selection_(selection),
      target_(target),
      scripts_(scripts),
      writer_(
          target, *this,
          [this, name = std::move(owner)](Db db, std::string_view key) -> Result<std::string> {
            std::string scratch =
                ScratchNameFor(target_.cluster ? selection_.TargetSlot(key) : SlotOf("0"), name);
            effects_.emplace_back(effect::BuildsAside{db, scratch});
            return scratch;
          },
          [this](const std::string& what) {
            effects_.emplace_back(effect::Unsupported{what});
            return Status();
          }),
      plain_(target),
      expiry_(target, *this, writer_, rereads()) {}

Result<std::span<const Effect>> Translator::Translate(const SourceCommand& command,
                                                      const Circumstances& now, Batch& batch) {
  now_ = &now;
  batch_ = &batch;
  effects_.clear();
  KF_TRY(Dispatch(command));
  return std::span<const Effect>(effects_);
}

Status Translator::Dispatch(const SourceCommand& command) {
  command_ = &command;
  const aof::Entry& entry = command.entry();
  const Role role = command.role();
  const auto& keys = command.keys();
  if (role == Role::kMulti) batch_->BeginTransaction();
  if (role == Role::kExec) batch_->EndTransaction();
  if (role == Role::kChatter || role == Role::kMulti || role == Role::kExec) return {};
  // A file's messages are old, and are not published again.
  if (role == Role::kPublish && !rereads()) return {};
  if (role != Role::kPublish && (role != Role::kDelete || keys.size() > 1)) ++batch_->client_writes;
  if (command.lacks_arguments()) {
    return Error(rereads() ? Code::kFailed : Code::kDamaged, "{} {} with too few arguments",
                 rereads() ? "the source sent" : "the file has", DescribeCommand(entry.raw));
  }
  if (role == Role::kSlots) {
    TranslateSlots();
    return {};
  }
  if (plain_.Covers(role, entry.args)) {
    return plain_.Restate(role, entry, *batch_, [this](const aof::Entry& plain) {
      restated_.Read(plain);
      return Dispatch(restated_);
    });
  }

  const bool keyed = !keys.empty() || command.is_script();
  if (!command.known() || (!keyed && !Objection().empty())) {
    const bool left_out =
        !keys.empty() && !(selection_.TargetDb(entry.db) && selection_.Includes(keys[0]));
    batch_->filtered += left_out ? 1 : 0;
    if (!left_out && role != Role::kPublish) Refuse(Objection());
    return {};
  }
  if (command.reach_unknown() && now_->shared && selection_.TargetDb(entry.db)) {
    Refuse("nothing tells which keys it changes, and others have keys on the target");
    return {};
  }
  if (!keyed) return TranslateKeyless();
  KF_TRY(ChooseKeys());
  return command.is_script() || (keys.size() > 1 && !command.splits()) ? TranslateLinked()
                                                                       : TranslateKeyed();
}

// Why the target cannot run the command, whichever of its keys are carried; empty if it can.
std::string Translator::Objection() const {
  const SourceCommand& command = *command_;
  const aof::Entry& entry = command.entry();
  const auto fits = [this](std::string_view arg) { return arg.size() <= target_.max_bulk_bytes; };
  if (!command.known() || !target_.Knows(command.spec()))
    return target_.product + " does not know it";
  if (command.renamed() && (!command.keys().empty() || command.is_script() || !rereads())) {
    return "the target knows it under a name from rename-command";
  }
  if (!fits(entry.raw) && !std::ranges::all_of(entry.args, fits))
    return "an argument is larger than the target's proto-max-bulk-len";
  // By offsets, so that the same commands are left out when a batch is recalled after a crash.
  const auto in_batch = static_cast<uint64_t>(rereads() ? entry.end - batch_->from : 0);
  if (std::max<uint64_t>(in_batch, entry.raw.size()) > target_.max_request_bytes)
    return "it takes over half of the target's client-query-buffer-limit";
  if (!selection_.prefix().empty() && (rereads() ? IsOpaque(command) : command.HasUnusualKeys())) {
    return "--key-prefix needs a module's command to have one key, as its first argument";
  }
  if (selection_.filters_types() && !TellsItsType(command))
    return "it does not tell which type it writes";
  if (target_.proxy && !PassesAProxy(command)) return "a proxy does not pass it on";
  return {};
}

void Translator::Refuse(std::string_view why) {
  const aof::Entry& entry = command_->entry();
  effects_.emplace_back(
      effect::Unsupported{fmt::format("the command {} in db {} cannot be run on the target: {}",
                                      DescribeCommand(entry.raw), entry.db, why)});
}

Status Translator::ChooseKeys() {
  const auto& keys = command_->keys();
  carried_.clear();
  carried_count_ = 0;
  for (size_t i = 0; i < keys.size(); ++i) {
    KF_ASSIGN(const bool carried, Admit(command_->DbOf(i), keys[i]));
    carried_.push_back(carried);
    carried_count_ += carried ? 1 : 0;
  }
  // Before 7.4, a source does not stream how many entries a consumer group has read.
  const bool by_reading = command_->spec().name == "xclaim";
  if (carried_count_ > 0 && (by_reading || command_->transfers())) {
    effects_.emplace_back(
        effect::MovesGroups{command_->DbOf(keys.size() - 1), std::string(keys.back()), by_reading});
  }
  return {};
}

// Whether the command may be run on the key.
Result<bool> Translator::Admit(Db db, std::string_view key) {
  if (!selection_.TargetDb(db) || !selection_.Includes(key)) return false;
  // Before Redis 7.0, the checkpoints of the other direction are keys.
  if (now_->after_switch && key.starts_with(kOwnPrefix)) return false;
  KF_TRY(UseDb(db));
  // In an atomic slot migration, the node that imports a slot streams a second copy of its keys,
  // and the node that ends up without it deletes them. Slots are known as of now and not as of the
  // write, so the owner's keys are then checked. But the key that MIGRATE brings is the only copy.
  if (now_->slots != nullptr && command_->role() != Role::kRestoreAsking) {
    if (const Slot slot = SlotOf(key); !(*now_->slots)[Index(slot)]) {
      effects_.emplace_back(effect::NeedsSweep{{slot}, kSlotsMoved});
      return false;
    }
  }
  if (!now_->foreign_keys.contains({db, key})) return true;
  // It must not be built on, and is not ours to delete. If the source has it, the repair says so.
  batch_->AddNote(NoteKind::kDoubt, db, key);
  return false;
}

Status Translator::UseDb(Db db) {
  if (db == last_db_) return {};
  KF_TRY(target_.CheckDb(db, selection_.Mapped(db)));
  effects_.emplace_back(effect::UsesDb{db});
  last_db_ = db;
  return {};
}

Result<Deadline> Translator::Place(const Expiring& what, Deadline real) {
  if (what.bias().IsHeld(real)) return LooksHeld(what, real);
  const bool held = now_->hold.Holds(what, real);
  effects_.emplace_back(effect::SetsDeadline{what.db, std::string(what.key),
                                             std::optional<std::string>(what.field), real, held});
  return held ? what.bias().Hold(real) : real;
}

// A command on one key, or on several that have no bearing on each other.
Status Translator::TranslateKeyed() {
  const aof::Entry& entry = command_->entry();
  const resp::CommandSpec& spec = command_->spec();
  const auto& keys = command_->keys();
  const std::string_view type = selection_.filters_types() ? resp::TypeWrittenBy(spec) : "";
  if (carried_count_ == 0 || (!type.empty() && !selection_.IncludesType(type))) {
    LeaveOutByType();
    ++batch_->filtered;
    return {};
  }
  if (const std::string objection = Objection(); !objection.empty()) {
    if (!rereads()) {
      Refuse(objection);
      return {};
    }
    for (size_t i = 0; i < keys.size(); ++i) {
      if (carried_[i]) batch_->AddNote(NoteKind::kDoubt, entry.db, keys[i]);
    }
  } else if (command_->splits()) {
    AppendEach();
  } else {
    if (entry.estimated) batch_->AddNote(NoteKind::kEstimated, entry.db, keys[0]);
    // Nothing orders this against the DEL in the stream of the shard that the key came from.
    if (spec.role == Role::kRestoreAsking)
      effects_.emplace_back(effect::NeedsSweep{{SlotOf(keys[0])}, kSlotsMoved});
    KF_TRY(expiry_.Translate(spec.role, entry, keys[0], *batch_));
    // Before 3.2, PERSIST revives an expired key, which the snapshot has left out.
    if (spec.name == "persist") batch_->ExpectChange();
  }
  ++batch_->carried;
  return {};
}

// Whole if it can be, else a carried key at a time.
void Translator::AppendEach() {
  const aof::Entry& entry = command_->entry();
  const auto& keys = command_->keys();
  const bool deletes = command_->role() == Role::kDelete;
  if (!carries_all() || !KeysGoTogether() || (!deletes && target_.proxy)) {
    for (size_t i = 0; i < keys.size(); ++i) {
      if (!carried_[i]) continue;
      std::string& out = batch_->Open(entry.db, keys[i]);
      deletes
          ? resp::AppendCommand(out, {entry.args[0], keys[i]})
          : resp::AppendCommand(out, {"SET", keys[i], batch_->lent.Lend(entry.args[2 * i + 2])});
    }
  } else if (command_->spec().name == "msetnx") {
    // It succeeded on the source, and must not depend on a key that is in doubt on the target.
    std::vector<std::string_view> args(entry.args.begin(), entry.args.end());
    args[0] = "MSET";
    resp::AppendCommand(batch_->Open(entry.db, keys[0]), args);
  } else {
    batch_->Carry(entry, keys);
  }
}

// A string that is left out still takes the place of a key that may have been carried.
void Translator::LeaveOutByType() {
  if (command_->role() != Role::kSet && command_->role() != Role::kSetMany) return;
  const auto& keys = command_->keys();
  for (size_t i = 0; i < keys.size(); ++i) {
    if (carried_[i])
      resp::AppendCommand(batch_->Open(command_->DbOf(i), keys[i]), {"UNLINK", keys[i]});
  }
}

// A command that builds one key from others, or a script.
Status Translator::TranslateLinked() {
  const SourceCommand& command = *command_;
  const Db db = command.entry().db;
  // Later calls come by hash, and may be for any node, or for a key that is carried.
  if (command.script().is_new && !target_.proxy) {
    resp::AppendCommand(batch_->OpenKeyless(Reach::kEveryNode),
                        {"SCRIPT", "LOAD", command.entry().args[1]});
  }
  const bool judged_by_db = command.strays() && (rereads() || command.keys().empty());
  if (judged_by_db ? !selection_.TargetDb(db) : carried_count_ == 0) {
    ++batch_->filtered;
    return {};
  }
  ++batch_->carried;
  const std::string objection = LinkedObjection();
  if (objection.empty() && command.strays()) KF_TRY(UseDb(db));
  if (objection.empty()) AppendWhole();
  if (objection.empty() && command.script().uses_time)
    effects_.emplace_back(effect::RunsTimedScript{});
  const Carried carried = objection.empty() || AppendRelayed() ? Carried::kWhole : AppendHalves();
  if (rereads()) {
    NoteLinkedKeys(carried);
  } else if (carried < Carried::kEachKey) {
    Refuse(objection);
  }
  return {};
}

std::string Translator::LinkedObjection() const {
  const SourceCommand& command = *command_;
  const bool keyless = command.keys().empty();
  if (std::string objection = Objection(); !objection.empty()) return objection;
  if (!carries_all()) return "it joins keys that are carried with keys that are not";
  if (selection_.filters_types())
    return "it may join types that are carried with types that are not";
  if (keyless && (target_.cluster || now_->shared || !selection_.whole()))
    return "the script names none of its keys";
  if (!KeysGoTogether()) return "its keys are in different slots of the cluster";
  if (command.strays() && (now_->shared || (rereads() && !selection_.whole()))) {
    return "the script may use keys that it does not name, and others have keys on the target";
  }
  if (command.SortsByPattern() && (target_.cluster || (!rereads() && selection_.filters_keys()))) {
    return "it reads keys by a pattern, and they may be elsewhere or left out";
  }
  return {};
}

bool Translator::KeysGoTogether() const {
  if (!target_.cluster || command_->keys().size() == 1) return true;
  return !target_.proxy && selection_.InOneSlot(command_->keys());
}

void Translator::AppendWhole() {
  const aof::Entry& entry = command_->entry();
  const auto& keys = command_->keys();
  if (command_->role() != Role::kMove && command_->role() != Role::kCopy) {
    batch_->Carry(entry, keys);
    return;
  }
  // These name a database, which --db-map may have changed.
  const Db target_db = selection_.Mapped(command_->DbOf(keys.size() - 1));
  const bool same_db = target_db == selection_.Mapped(entry.db);
  if (same_db && keys[0] == keys[1]) return;
  const resp::Decimal number(target_db);
  std::string& out = batch_->Open(entry.db, keys[0]);
  if (command_->role() == Role::kMove) {
    resp::AppendCommand(out, {"MOVE", keys[0], number});
  } else if (same_db) {
    resp::AppendCommand(out, {"COPY", keys[0], keys[1], "REPLACE"});
  } else {
    resp::AppendCommand(out, {"COPY", keys[0], keys[1], "REPLACE", "DB", number});
  }
  batch_->Touch(target_db);
}

// Leaves it to the applier to take the input from one slot and put it in the other. From a key
// that is in doubt, that would only cost round trips.
bool Translator::AppendRelayed() {
  const SourceCommand& command = *command_;
  const bool whole_key =
      command.transfers() && command.DbOf(1) == command.entry().db && !target_.proxy;
  if (!rereads() || !(command.moves_element() || whole_key) || now_->in_doubt || !carries_all() ||
      selection_.filters_types() || !Objection().empty()) {
    return false;
  }
  AppendWhole();
  batch_->RelayTo(whole_key ? Batch::Relayed::kKey : Batch::Relayed::kElement, command.keys()[1]);
  return true;
}

// Only commands that took effect are streamed, so what some did to a key follows from the arguments
// alone.
Translator::Carried Translator::AppendHalves() {
  const SourceCommand& command = *command_;
  if (command.is_script() || !Objection().empty() || (carries_all() && KeysGoTogether()))
    return Carried::kNoKey;
  const resp::Args args = command.entry().args;
  const auto& keys = command.keys();
  const auto add = [&](resp::ArgList half) {
    resp::AppendCommand(batch_->Open(command.entry().db, half.begin()[1]), half);
  };
  if (command.spec().name == "smove" && args.size() == 4) {
    if (carried_[0]) add({"SREM", keys[0], args[3]});
    if (carried_[1] && selection_.IncludesType("set")) add({"SADD", keys[1], args[3]});
    return Carried::kEachKey;
  }
  const bool takes = command.Writes(0) && (command.transfers() || command.moves_element());
  const auto destination = takes ? std::optional<size_t>(1) : command.Destination();
  if (!destination || (carried_[*destination] && !(takes && rereads()))) return Carried::kNoKey;
  if (takes && carried_[0]) {
    const bool left = args.size() == 5 && EqualsIgnoreCase(args[3], "left");
    const std::string_view pop = left ? "LPOP" : "RPOP";
    add({command.transfers() ? "UNLINK" : pop, keys[0]});
  }
  return carried_[*destination] ? Carried::kFirstKey : Carried::kEachKey;
}

void Translator::NoteLinkedKeys(Carried carried) {
  if (carried == Carried::kEachKey) return;
  const SourceCommand& command = *command_;
  const auto& keys = command.keys();
  const bool doubtful = carried != Carried::kWhole || command.script().uses_time ||
                        command.script().may_differ || command.SortsByPattern() ||
                        (command.role() == Role::kCopy && now_->copy_drops_fields);
  if (command.strays()) {
    (doubtful ? batch_->sweep_reason : batch_->sweep_if_values_in_doubt) =
        keys.empty() ? "a replicated script names none of its keys"
                     : "a replicated script may use keys that it does not name";
  }
  if (!doubtful || (carried == Carried::kFirstKey && carries_all())) NoteFlow();
  for (size_t i = carried == Carried::kFirstKey ? 1 : 0; doubtful && i < keys.size(); ++i) {
    if (carried_[i] && command.Writes(i))
      batch_->AddNote(NoteKind::kDoubt, command.DbOf(i), keys[i]);
  }
  if (command.transfers() && !doubtful) {
    effects_.emplace_back(
        effect::MovesDeadlines{command.DbOf(keys.size() - 1), std::string(keys.back())});
  }
}

void Translator::NoteFlow() {
  const SourceCommand& command = *command_;
  const auto& keys = command.keys();
  const auto destination = command.Destination();
  const NoteKind input =
      command.transfers() || !destination ? NoteKind::kInputWithDeadline : NoteKind::kInput;
  for (size_t i = 0; i < keys.size(); ++i) {
    if (i != destination) batch_->AddNote(input, command.DbOf(i), keys[i]);
  }
  for (size_t i = 0; i < keys.size(); ++i) {
    if (destination.value_or(i) == i) batch_->AddNote(NoteKind::kOutput, command.DbOf(i), keys[i]);
  }
}

Status Translator::TranslateKeyless() {
  const aof::Entry& entry = command_->entry();
  const Role role = command_->role();
  if (target_.proxy && (role == Role::kPublish || role == Role::kScript)) return {};
  ++batch_->carried;
  if (role == Role::kSwapDb) return TranslateSwap();
  if (role == Role::kFunction) return TranslateFunction();
  if (role == Role::kFlushAll || role == Role::kFlushDb) {
    TranslateFlush(role == Role::kFlushDb ? std::optional(entry.db) : std::nullopt);
  } else if (role == Role::kPublish) {
    TranslateMessage();
  } else if (role == Role::kScript) {
    if (entry.args.size() != 3 || !EqualsIgnoreCase(entry.args[1], "load")) return {};
    scripts_.Learn(entry.args[2]);
    batch_->OpenKeyless(Reach::kEveryNode) += entry.raw;
  } else if (!rereads() && entry.args[0].find('.') == std::string_view::npos) {
    // Modules name their commands as in FT.CREATE. No server writes CONFIG or SHUTDOWN to an AOF.
    Refuse("it writes no data");
  } else if (const auto db = selection_.TargetDb(entry.db)) {
    KF_TRY(UseDb(entry.db));
    batch_->OpenInDb(*db, Reach::kEveryNode) += entry.raw;
  }
  return {};
}

// Whether the target's database holds this one's keys, and no others at all.
bool Translator::OwnsAlone(Db db) const {
  const auto target = selection_.TargetDb(db);
  return now_->owns_databases && !command_->renamed() && target &&
         selection_.SourceDbs(*target).size() == 1;
}

void Translator::TranslateFlush(std::optional<Db> db) {
  // A database that the target lacks has had no key written to it.
  if (db && selection_.TargetDb(*db).value_or(target_.databases) >= target_.databases) return;
  if (db ? !OwnsAlone(*db) : !now_->owns_databases || command_->renamed()) {
    effects_.emplace_back(effect::Wipe{db});
    return;
  }
  // Never FLUSHALL: someone may have begun to use another database.
  for (const Db ours : now_->databases) {
    if (db && selection_.Mapped(*db) != ours) continue;
    ++batch_->flushes;
    resp::AppendCommand(batch_->OpenInDb(ours, Reach::kEveryNode), {"FLUSHDB", "ASYNC"});
  }
}

Status Translator::TranslateSwap() {
  const resp::Args args = command_->entry().args;
  const auto a = ParseInt<Db>(args[1]);
  const auto b = ParseInt<Db>(args[2]);
  if (!a || !b) return Error(Code::kDamaged, "a SWAPDB names no database");
  if (a == b || (!selection_.TargetDb(*a) && !selection_.TargetDb(*b))) return {};
  const bool passes = !target_.cluster && OwnsAlone(*a) && OwnsAlone(*b);
  if (!passes && !rereads()) {
    Refuse(target_.cluster ? "a cluster cannot swap databases"
                           : "one of its databases is left out, or shared with other keys");
    return {};
  }
  for (const Db db : {*a, *b}) {
    if (selection_.TargetDb(db)) KF_TRY(UseDb(db));
  }
  effects_.emplace_back(effect::SwapsDbs{*a, *b, passes});
  if (!passes) return {};
  resp::AppendCommand(
      batch_->OpenKeyless(Reach::kEveryNode),
      {"SWAPDB", resp::Decimal(selection_.Mapped(*a)), resp::Decimal(selection_.Mapped(*b))});
  batch_->Touch(selection_.Mapped(*a));
  batch_->Touch(selection_.Mapped(*b));
  return {};
}

Status Translator::TranslateFunction() {
  KF_ASSIGN(FunctionChanges changes, ChangesOfFunctionCommand(command_->entry().args));
  if (changes.flush) changes.deleted.assign(now_->libraries.begin(), now_->libraries.end());
  for (const std::string& name : changes.deleted) {
    // A source has brought each library that it deletes, but a file may be a part of an AOF.
    if (!rereads() && !now_->libraries.contains(name)) continue;
    resp::AppendCommand(batch_->OpenKeyless(Reach::kEveryNode), {"FUNCTION", "DELETE", name});
  }
  for (const std::string& code : changes.loaded) {
    effects_.emplace_back(effect::LoadsLibrary{std::string(LibraryName(code))});
    resp::AppendCommand(batch_->OpenKeyless(Reach::kEveryNode),
                        {"FUNCTION", "LOAD", "REPLACE", code});
  }
  return {};
}

void Translator::TranslateSlots() {
  const std::optional<SlotSet> emptied = SlotsEmptiedBy(command_->entry().args);
  if (emptied == SlotSet()) return;
  if (!rereads())
    return Refuse("it is about whole slots; run BGREWRITEAOF on the node, and load the new files");
  if (!emptied) return Refuse("it has options that keyferry does not know");
  effect::NeedsSweep sweep{.why = "the source has emptied slots"};
  for (size_t slot = 0; slot < kSlots; ++slot) {
    if ((*emptied)[slot] && selection_.slots()[slot])
      sweep.slots.push_back(static_cast<Slot>(slot));
  }
  effects_.emplace_back(std::move(sweep));
}

void Translator::TranslateMessage() {
  const aof::Entry& entry = command_->entry();
  const std::string_view channel = entry.args[1];
  // Sentinels that heard another deployment's hellos would join it.
  if (!now_->carries_messages || channel.starts_with("__sentinel__:") ||
      channel.starts_with(kOwnPrefix))
    return;
  const bool sharded = EqualsIgnoreCase(entry.args[0], "spublish");
  batch_->OpenKeyless(sharded ? Reach::kChannel : Reach::kAnyNode, SlotOf(channel)) += entry.raw;
}

}  // namespace keyferry::migrate

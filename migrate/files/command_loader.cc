#include "migrate/files/command_loader.h"

#include <algorithm>

#include "migrate/journal/key_names.h"
#include "proxy/base/text.h"
#include "proxy/link/deadlines.h"

namespace keyferry::migrate::files {
namespace {

using resp::Role;

constexpr size_t kBatchBytes = 256 << 10;

// Nothing watches the target as it loads, so transactions need not hold; and old messages are not
// published again.
bool ChangesNoData(Role role) {
  return role == Role::kChatter || role == Role::kMulti || role == Role::kExec ||
         role == Role::kPublish;
}

// Whether the refusal is about that command alone, and not about the state of the target.
bool IsOwnFault(const Status& refusal) { return refusal.Is(Code::kFailed); }

}  // namespace

CommandLoader::CommandLoader(Pass& pass)
    : pass_(pass),
      selection_(pass.shared.selection),
      expiry_(pass.abilities, pass, pass.writer),
      batch_(selection_, pass.abilities.cluster) {}

Status CommandLoader::Load(const aof::Entry& entry, Place place) {
  if (const auto relative = link::FindRelativeExpiry(entry.args)) {
    ++pass_.tally.relative_expiries;
    absolute_.clear();
    link::AppendAbsolute(absolute_, entry.args, *relative, pass_.now());
    if (scanner_.Next(absolute_) != resp::Scan::kDone) return scanner_.error();
    KF_TRY(Translate({.args = scanner_.args(), .raw = absolute_, .db = entry.db}, place));
  } else {
    KF_TRY(Translate(entry, place));
  }
  return batch_.bytes().size() < kBatchBytes ? Status() : Flush();
}

Status CommandLoader::Translate(const aof::Entry& entry, Place place) {
  KF_ASSIGN(const resp::CommandSpec* spec, pass_.catalog.Look(entry.args, keys_));
  const Role role = spec != nullptr ? spec->role : Role::kWrite;
  if (ChangesNoData(role)) return {};
  if ((spec != nullptr && entry.args.size() < spec->min_args) ||
      (role == Role::kSetMany && entry.args.size() % 2 == 0)) {
    return Error(Code::kDamaged, "the file has {} with too few arguments",
                 DescribeCommand(entry.raw));
  }
  // Later calls come by hash, and may be for any node, or for a key that is carried.
  if (role == Role::kEval && scripts_.Learn(entry.args[1]).is_new) {
    KF_TRY(Everywhere(0, {"SCRIPT", "LOAD", entry.args[1]}));
  }
  // MOVE has one name in two databases. COPY's second key may be in another.
  if (role == Role::kMove) keys_.push_back(keys_[0]);
  const Db destination = DestinationDb(entry.db, entry.args);
  carried_.clear();
  for (size_t i = 0; i < keys_.size(); ++i) {
    KF_ASSIGN(const bool carried,
              pass_.Admit(i + 1 == keys_.size() ? destination : entry.db, keys_[i]));
    carried_.push_back(carried);
  }
  if (!keys_.empty() && std::ranges::count(carried_, true) == 0) {
    ++pass_.tally.filtered;
    return {};
  }
  if (spec == nullptr || spec->since > pass_.abilities.version) {
    return Refuse(entry, pass_.abilities.product + " does not know it");
  }
  const auto fits = [&](std::string_view arg) {
    return arg.size() <= pass_.abilities.max_bulk_bytes;
  };
  if (!fits(entry.raw) && !std::ranges::all_of(entry.args, fits)) {
    return Refuse(entry, "an argument is larger than the target's proto-max-bulk-len");
  }
  ++pass_.tally.commands;
  if (role == Role::kEval || role == Role::kEvalSha) return TranslateScript(role, entry);
  if (keys_.empty()) return TranslateKeyless(role, entry, place);
  if (role == Role::kDelete || role == Role::kSetMany) return TranslateEach(role, entry);
  if (keys_.size() > 1) return TranslateLinked(*spec, entry, destination);
  return TranslateSingle(role, entry);
}

Status CommandLoader::TranslateSingle(Role role, const aof::Entry& entry) {
  const size_t notes = batch_.notes().size();
  KF_TRY(expiry_.Translate(role, entry, keys_[0], batch_));
  if (batch_.notes().size() == notes) return {};
  // A RESTORE of a large value in a newer encoding, which the replay would read from its source.
  const int64_t time = ParseInt(entry.args[2]).value_or(0);
  KF_ASSIGN(const auto payload, rdb::Payload::Open(entry.args[3]).In(DescribeCommand(entry.raw)));
  return pass_.writer.Write(batch_, entry.db, keys_[0], payload->value(),
                            time == 0 ? std::nullopt : std::optional(FromUnixMs(time)));
}

// DEL, MSET and their kin: whole if they can be, else a key at a time.
Status CommandLoader::TranslateEach(Role role, const aof::Entry& entry) {
  if (std::ranges::count(carried_, false) == 0 &&
      (!pass_.abilities.cluster || selection_.InOneSlot(keys_))) {
    batch_.Open(entry.db, keys_[0]) += entry.raw;
    return {};
  }
  for (size_t i = 0; i < keys_.size(); ++i) {
    if (carried_[i] && role == Role::kDelete) Add(entry.db, {"UNLINK", keys_[i]});
    if (carried_[i] && role != Role::kDelete)
      Add(entry.db, {"SET", keys_[i], entry.args[2 * i + 2]});
  }
  return {};
}

Status CommandLoader::Refuse(const aof::Entry& entry, std::string_view why) {
  return pass_.Skip(fmt::format("the command {} in db {} cannot be run on the target: {}",
                                DescribeCommand(entry.raw), entry.db, why));
}

// For a command whose key is its first argument.
void CommandLoader::Add(Db db, std::initializer_list<std::string_view> args) {
  resp::AppendCommand(batch_.Open(db, args.begin()[1]), args);
}

Status CommandLoader::Flush() {
  requests_.Reset(0);
  if (!pass_.rehearsal() && !batch_.commands().empty()) {
    for (size_t i = 0; i < batch_.commands().size(); ++i) {
      requests_.Open(batch_.commands()[i].slot) += batch_.BytesOf(i);
    }
    const Status exchanged = pass_.target.Exchange(requests_);
    // A lone target's batch has SELECTs of its own.
    if (!pass_.abilities.cluster) pass_.target.AnyMaster().ForgetDb();
    KF_TRY(exchanged);
  }
  for (size_t i = 0; i < requests_.size(); ++i) {
    if (!requests_.reply(i).is_error()) continue;
    const std::string what =
        fmt::format("the target refused {} in db {}: {}", DescribeCommand(requests_.request(i)),
                    batch_.commands()[i].db, Printable(requests_.reply(i).text()));
    KF_TRY(IsOwnFault(requests_.ErrorOf(i)) ? pass_.Skip(what) : Status(Code::kFailed, what));
  }
  batch_.Reset({});
  return {};
}

}  // namespace keyferry::migrate::files

#include "migrate/files/command_loader.h"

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
      command_(pass.catalog, selection_, pass.abilities),
      plain_(pass.abilities),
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
  KF_TRY(command_.Read(entry));
  if (ChangesNoData(command_.role())) return {};
  if (command_.lacks_arguments()) {
    return Error(Code::kDamaged, "the file has {} with too few arguments",
                 DescribeCommand(entry.raw));
  }
  if (plain_.Covers(command_.role(), entry.args)) {
    return plain_.Restate(command_.role(), entry, batch_,
                          [&](const aof::Entry& plain) { return Translate(plain, place); });
  }
  const Scripts::Facts script =
      command_.is_script() ? pass_.scripts.Call(command_.role(), entry.args) : Scripts::Facts();
  // Later calls come by hash, and may be for any node, or for a key that is carried.
  if (script.is_new) KF_TRY(Everywhere(0, {"SCRIPT", "LOAD", entry.args[1]}));
  KF_TRY(command_.Choose([&](Db db, std::string_view key) { return pass_.Admit(db, key); }));
  const size_t keys = command_.keys().size();
  if (keys > 0 && command_.carries_none()) {
    ++pass_.tally.filtered;
    return {};
  }
  if (command_.too_new()) return Refuse(pass_.abilities.product + " does not know it");
  if (command_.renamed()) return Refuse("the target knows it under a name from rename-command");
  if (command_.reach_unknown() && !pass_.owns_target) {
    return Refuse("nothing tells which keys it changes, and others have keys on the target");
  }
  if (command_.too_large()) {
    return Refuse("an argument is larger than the target's proto-max-bulk-len");
  }
  if (!selection_.prefix().empty() && command_.HasUnusualKeys()) {
    return Refuse("--key-prefix needs a module's command to have one key, as its first argument");
  }
  ++pass_.tally.commands;
  if (command_.is_script()) return TranslateScript(script);
  if (keys == 0) return TranslateKeyless(place);
  if (!command_.splits()) return keys > 1 ? TranslateLinked() : TranslateSingle();
  command_.AppendEach(batch_);
  return {};
}

Status CommandLoader::TranslateSingle() {
  const aof::Entry& entry = command_.entry();
  const std::string_view key = command_.keys()[0];
  const size_t notes = batch_.notes().size();
  KF_TRY(expiry_.Translate(command_.role(), entry, key, batch_));
  if (batch_.notes().size() == notes) return {};
  // A RESTORE of a large value in a newer encoding, which the replay would read from its source.
  const int64_t time = ParseInt(entry.args[2]).value_or(0);
  KF_ASSIGN(const auto payload, rdb::Payload::Open(entry.args[3]).In(DescribeCommand(entry.raw)));
  return pass_.writer.Write(batch_, entry.db, key, payload->value(),
                            time == 0 ? std::nullopt : std::optional(FromUnixMs(time)));
}

Status CommandLoader::Refuse(std::string_view why) {
  return pass_.Skip(fmt::format("the command {} in db {} cannot be run on the target: {}",
                                DescribeCommand(command_.entry().raw), command_.entry().db, why));
}

Status CommandLoader::Flush() {
  for (size_t next = 0; !pass_.rehearsal() && next < batch_.commands().size();) {
    KF_ASSIGN(next, SendRun(next));
  }
  batch_.Reset({});
  return {};
}

Result<size_t> CommandLoader::SendRun(size_t first) {
  const auto& commands = batch_.commands();
  // A lone target's batch has SELECTs of its own.
  const bool cluster = pass_.abilities.cluster;
  requests_.Reset(cluster ? commands[first].target_db : 0);
  size_t end = first;
  for (; end < commands.size() && (!cluster || commands[end].target_db == requests_.db()); ++end) {
    requests_.Open(commands[end].slot) += batch_.BytesOf(end);
  }
  const Status exchanged = pass_.target.Exchange(requests_);
  if (!cluster) pass_.target.AnyMaster().ForgetDb();
  KF_TRY(exchanged);
  for (size_t i = 0; i < requests_.size(); ++i) {
    if (!requests_.reply(i).is_error()) continue;
    const std::string what =
        fmt::format("the target refused {} in db {}: {}", DescribeCommand(requests_.request(i)),
                    commands[first + i].db, Printable(requests_.reply(i).text()));
    KF_TRY(IsOwnFault(requests_.ErrorOf(i)) ? pass_.Skip(what) : Status(Code::kFailed, what));
  }
  return end;
}

}  // namespace keyferry::migrate::files

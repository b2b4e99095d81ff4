// The commands that build one key from others, and scripts.
#include <algorithm>

#include "migrate/files/command_loader.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::files {
namespace {

using resp::Role;

constexpr std::string_view kPartlyCarried = "it joins keys that are carried with keys that are not";
constexpr std::string_view kAcrossSlots = "its keys are in different slots of the cluster";

// Which of `count` keys the command writes, if it only reads the others.
std::optional<size_t> OnlyWritten(const resp::CommandSpec& spec, size_t count) {
  if (spec.role == Role::kCopy || spec.store_from > 0) return count - 1;
  if (spec.name.ends_with("store") || spec.name == "pfmerge" || spec.name == "bitop") return 0;
  return std::nullopt;
}

// SORT can read keys that it does not name.
bool SortsByPattern(resp::Args args) {
  for (size_t i = 2; i + 1 < args.size(); ++i) {
    const bool looks_up = EqualsIgnoreCase(args[i], "by") || EqualsIgnoreCase(args[i], "get");
    if (looks_up && args[i + 1].find('*') != std::string_view::npos) return true;
  }
  return false;
}

}  // namespace

Status CommandLoader::TranslateLinked(const resp::CommandSpec& spec, const aof::Entry& entry,
                                      Db destination) {
  const bool cluster = pass_.abilities.cluster;
  const bool all_carried = std::ranges::count(carried_, false) == 0;
  if (!all_carried || (cluster && !selection_.InOneSlot(keys_))) {
    const std::optional<size_t> written = OnlyWritten(spec, keys_.size());
    if ((written && !carried_[*written]) || TranslateHalves(spec, entry)) return {};
    return Refuse(entry, all_carried ? kAcrossSlots : kPartlyCarried);
  }
  if (spec.role == Role::kSort && SortsByPattern(entry.args) &&
      (cluster || selection_.filters_keys())) {
    return Refuse(entry, "it reads keys by a pattern, and they may be elsewhere or left out");
  }
  if (spec.role == Role::kMove || spec.role == Role::kCopy) {
    AddTransfer(spec.role, entry, destination);
  } else {
    batch_.Open(entry.db, keys_[0]) += entry.raw;
  }
  return {};
}

// An AOF has only commands that took effect, so what some did to each key follows from the
// arguments alone.
bool CommandLoader::TranslateHalves(const resp::CommandSpec& spec, const aof::Entry& entry) {
  const resp::Args args = entry.args;
  if (spec.name == "smove" && args.size() == 4) {
    if (carried_[0]) Add(entry.db, {"SREM", keys_[0], args[3]});
    if (carried_[1]) Add(entry.db, {"SADD", keys_[1], args[3]});
    return true;
  }
  if (carried_.back()) return false;
  if (spec.role == Role::kRename || spec.role == Role::kMove) {
    Add(entry.db, {"UNLINK", keys_[0]});
    return true;
  }
  const bool names_its_end = spec.name == "lmove" && args.size() == 5;
  if (!names_its_end && spec.name != "rpoplpush") return false;
  Add(entry.db, {names_its_end && EqualsIgnoreCase(args[3], "left") ? "LPOP" : "RPOP", keys_[0]});
  return true;
}

// MOVE and COPY name a database, which --db-map may have changed.
void CommandLoader::AddTransfer(Role role, const aof::Entry& entry, Db destination) {
  const resp::Decimal number(selection_.Mapped(destination));
  if (selection_.Mapped(destination) == selection_.Mapped(entry.db)) {
    if (keys_[0] != keys_[1]) Add(entry.db, {"COPY", keys_[0], keys_[1], "REPLACE"});
  } else if (role == Role::kMove) {
    Add(entry.db, {"MOVE", keys_[0], number});
  } else {
    Add(entry.db, {"COPY", keys_[0], keys_[1], "REPLACE", "DB", number});
  }
}

Status CommandLoader::TranslateScript(Role role, const aof::Entry& entry) {
  if (!selection_.TargetDb(entry.db)) return {};
  KF_TRY(pass_.UseDb(entry.db));
  const bool cluster = pass_.abilities.cluster;
  if (std::ranges::count(carried_, false) > 0) return Refuse(entry, kPartlyCarried);
  if (cluster && !selection_.InOneSlot(keys_)) return Refuse(entry, kAcrossSlots);
  if (keys_.empty() && (cluster || !selection_.whole() || !pass_.owns_target)) {
    return Refuse(entry, "the script names none of its keys");
  }
  if (role == Role::kEval ? scripts_.Learn(entry.args[1]).uses_time
                          : scripts_.UsesTime(entry.args[1])) {
    ++pass_.tally.timed_scripts;
  }
  batch_.Open(entry.db, keys_.empty() ? std::string_view() : keys_[0]) += entry.raw;
  return {};
}

}  // namespace keyferry::migrate::files

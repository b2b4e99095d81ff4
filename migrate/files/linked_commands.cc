// The commands that build one key from others, and scripts.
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

}  // namespace

Status CommandLoader::TranslateLinked() {
  if (!command_.carries_all() || !command_.KeysGoTogether()) {
    const std::optional<size_t> written = OnlyWritten(command_.spec(), command_.keys().size());
    if ((written && !command_.carries(*written)) || TranslateHalves()) return {};
    return Refuse(command_.carries_all() ? kAcrossSlots : kPartlyCarried);
  }
  if (command_.SortsByPattern() && (pass_.abilities.cluster || selection_.filters_keys())) {
    return Refuse("it reads keys by a pattern, and they may be elsewhere or left out");
  }
  command_.AppendWhole(batch_);
  return {};
}

// An AOF has only commands that took effect, so what some did to each key follows from the
// arguments alone.
bool CommandLoader::TranslateHalves() {
  const resp::Args args = command_.entry().args;
  const std::string_view name = command_.spec().name;
  const auto& keys = command_.keys();
  const auto add = [this](std::initializer_list<std::string_view> half) {
    resp::AppendCommand(batch_.Open(command_.entry().db, half.begin()[1]), half);
  };
  if (name == "smove" && args.size() == 4) {
    if (command_.carries(0)) add({"SREM", keys[0], args[3]});
    if (command_.carries(1)) add({"SADD", keys[1], args[3]});
    return true;
  }
  if (command_.carries(keys.size() - 1)) return false;
  if (command_.role() == Role::kRename || command_.role() == Role::kMove) {
    add({"UNLINK", keys[0]});
    return true;
  }
  const bool names_its_end = name == "lmove" && args.size() == 5;
  if (!names_its_end && name != "rpoplpush") return false;
  add({names_its_end && EqualsIgnoreCase(args[3], "left") ? "LPOP" : "RPOP", keys[0]});
  return true;
}

Status CommandLoader::TranslateScript(const Scripts::Facts& script) {
  const Db db = command_.entry().db;
  if (!selection_.TargetDb(db)) return {};
  KF_TRY(pass_.UseDb(db));
  if (!command_.carries_all()) return Refuse(kPartlyCarried);
  if (!command_.KeysGoTogether()) return Refuse(kAcrossSlots);
  if (command_.keys().empty() &&
      (pass_.abilities.cluster || !selection_.whole() || !pass_.owns_target)) {
    return Refuse("the script names none of its keys");
  }
  if (!script.keeps_to_its_keys && !pass_.owns_target) {
    return Refuse(
        "the script may use keys that it does not name, and others have keys on the target");
  }
  if (script.uses_time) ++pass_.tally.timed_scripts;
  command_.AppendWhole(batch_);
  return {};
}

}  // namespace keyferry::migrate::files

#include "migrate/translate/script_cache.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/resp/script_hash.h"
#include "migrate/translate/lua.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxScripts = 10000;

std::string Lowered(std::string_view text) {
  std::string lowered(text);
  std::ranges::transform(lowered, lowered.begin(), ToLower);
  return lowered;
}

bool MentionsTime(std::string_view body) {
  static constexpr std::string_view kSigns[] = {
      // It sets or reads a deadline.
      "expire", "setex", "ttl", "restore", "'ex'", "\"ex\"", "'px'", "\"px\"", "exat", "pxat",
      // It takes one to another name or database.
      "rename", "move'", "move\"", "copy", "swapdb", "select",
      // A command's name or options come from the arguments.
      "unpack", "call(argv"};
  const std::string lowered = Lowered(body);
  return std::ranges::any_of(
      kSigns, [&](std::string_view sign) { return lowered.find(sign) != std::string::npos; });
}

// A script may hand its arguments to SET.
bool IsExpiryOption(std::string_view arg) {
  static constexpr std::string_view kOptions[] = {"ex", "px", "exat", "pxat"};
  return std::ranges::any_of(kOptions, [&](auto option) { return EqualsIgnoreCase(arg, option); });
}

}  // namespace

const ScriptCache::Facts ScriptCache::kUnknown{.uses_time = true, .may_differ = true};

ScriptCache::Facts ScriptCache::Learn(std::string_view body) {
  if (known_.size() == kMaxScripts) known_.clear();
  const auto [entry, is_new] = known_.try_emplace(resp::ScriptHash(body));
  if (is_new) {
    const LuaReading reading = ReadLua(body);
    entry->second = {.uses_time = MentionsTime(body),
                     .may_differ = reading.may_differ,
                     .keeps_to_its_keys = reading.keeps_to_its_keys};
  }
  Facts facts = entry->second;
  facts.is_new = is_new;
  return facts;
}

ScriptCache::Facts ScriptCache::Call(resp::Role role, resp::Args args) {
  Facts facts = kUnknown;
  if (role == resp::Role::kEval) {
    facts = Learn(args[1]);
  } else if (const auto found = known_.find(Lowered(args[1])); found != known_.end()) {
    facts = found->second;
  }
  facts.uses_time |= std::ranges::any_of(args, IsExpiryOption);
  return facts;
}

}  // namespace keyferry::migrate

#include "core/keys/selection.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"

namespace keyferry {
namespace {

// Whether the set that opens at pattern[at] holds `c`. Moves `at` past the set.
bool MatchesSet(std::string_view pattern, size_t& at, uint8_t c) {
  const bool negated = ++at < pattern.size() && pattern[at] == '^';
  if (negated) ++at;
  bool found = false;
  for (; at < pattern.size() && pattern[at] != ']'; ++at) {
    const bool escaped = pattern[at] == '\\' && at + 1 < pattern.size();
    if (escaped) ++at;
    const auto from = static_cast<uint8_t>(pattern[at]);
    if (!escaped && at + 2 < pattern.size() && pattern[at + 1] == '-') at += 2;
    const auto to = static_cast<uint8_t>(pattern[at]);
    found |= c >= std::min(from, to) && c <= std::max(from, to);
  }
  if (at < pattern.size()) ++at;
  return found != negated;
}

// Whether the item at pattern[at], which is no star, matches `c`. Moves `at` past it.
bool MatchesOne(std::string_view pattern, size_t& at, char c) {
  if (pattern[at] == '[') return MatchesSet(pattern, at, static_cast<uint8_t>(c));
  const bool any = pattern[at] == '?';
  if (pattern[at] == '\\' && at + 1 < pattern.size()) ++at;
  return pattern[at++] == c || any;
}

SlotSet SlotsOf(const config::SelectionOptions& options) {
  if (options.slots.empty()) return AllSlots();
  SlotSet slots;
  for (const auto& range : options.slots) {
    for (size_t slot = range.first; slot <= range.last; ++slot) slots.set(slot);
  }
  return slots;
}

}  // namespace

bool MatchesGlob(std::string_view pattern, std::string_view text) {
  // Only the last star is ever tried again, so no pattern takes more than quadratic time.
  size_t at = 0;
  size_t after_star = std::string_view::npos;
  size_t star_end = 0;
  for (size_t i = 0; i < text.size();) {
    if (at < pattern.size() && pattern[at] == '*') {
      after_star = ++at;
      star_end = i;
    } else if (at < pattern.size() && MatchesOne(pattern, at, text[i])) {
      ++i;
    } else if (after_star != std::string_view::npos) {
      at = after_star;
      i = ++star_end;
    } else {
      return false;
    }
  }
  return pattern.find_first_not_of('*', at) == std::string_view::npos;
}

Selection::Selection(config::SelectionOptions options)
    : options_(std::move(options)),
      prefix_{options_.key_prefix, options_.removes_prefix},
      slots_(SlotsOf(options_)),
      filters_keys_(!options_.include_keys.empty() || !options_.exclude_keys.empty() ||
                    shares_target() || filters_types()) {
  std::ranges::sort(options_.include_types);
  std::ranges::sort(options_.exclude_types);
  std::ranges::sort(options_.include_keys);
  std::ranges::sort(options_.exclude_keys);
  std::ranges::sort(options_.exclude_dbs);
}

std::optional<Db> Selection::TargetDb(Db source) const {
  if (std::ranges::binary_search(options_.exclude_dbs, source)) return std::nullopt;
  return Mapped(source);
}

Db Selection::Mapped(Db source) const {
  const auto mapped = options_.db_map.find(source);
  return mapped == options_.db_map.end() ? source : mapped->second;
}

std::vector<Db> Selection::SourceDbs(Db target) const {
  std::vector<Db> sources;
  for (const auto& [from, to] : options_.db_map) {
    if (from != target && TargetDb(from) == target) sources.push_back(from);
  }
  if (TargetDb(target) == target) sources.push_back(target);
  return sources;
}

bool Selection::whole() const {
  return !filters_keys_ && options_.exclude_dbs.empty() && options_.db_map.empty();
}

bool Selection::IncludesType(std::string_view type) const {
  if (!filters_types()) return true;
  static constexpr std::array<std::string_view, 7> kBuiltIn = {"string", "list",   "set",  "zset",
                                                               "hash",   "stream", "array"};
  if (std::ranges::count(kBuiltIn, type) == 0) type = "module";
  return (options_.include_types.empty() || std::ranges::count(options_.include_types, type) > 0) &&
         std::ranges::count(options_.exclude_types, type) == 0;
}

bool Selection::InOneSlot(std::span<const std::string_view> keys) const {
  return keys.size() < 2 || std::ranges::all_of(keys.subspan(1), [&, slot = TargetSlot(keys[0])](
                                                                     std::string_view key) {
           return TargetSlot(key) == slot;
         });
}

bool Selection::Passes(std::string_view key) const {
  if (prefix_.removed) {
    if (!key.starts_with(prefix_.text)) return false;
    key.remove_prefix(prefix_.text.size());
  }
  const auto matches = [&](const std::string& glob) { return MatchesGlob(glob, key); };
  return (options_.slots.empty() || slots_[Index(SlotOf(key))]) &&
         (options_.include_keys.empty() || std::ranges::any_of(options_.include_keys, matches)) &&
         std::ranges::none_of(options_.exclude_keys, matches);
}

std::map<Db, int64_t> Selection::DbRoutes() const {
  std::map<Db, int64_t> routes(options_.db_map.begin(), options_.db_map.end());
  for (const Db db : options_.exclude_dbs) routes[db] = -1;
  return routes;
}

std::string Selection::DescribeKeyFilters() const {
  std::string text;
  for (const auto& glob : options_.include_keys) text += " --include-key " + Printable(glob);
  for (const auto& glob : options_.exclude_keys) text += " --exclude-key " + Printable(glob);
  for (const auto& type : options_.include_types) text += " --include-type " + type;
  for (const auto& type : options_.exclude_types) text += " --exclude-type " + type;
  if (!prefix().empty()) text += " --key-prefix " + Printable(prefix_.text);
  if (!slots_.all()) text += " --slots " + FormatSlots(slots_);
  return text.empty() ? "no key filters" : text.substr(1);
}

}  // namespace keyferry

#include "migrate/apply/claims/claim.h"

#include <algorithm>
#include <array>
#include <tuple>

#include "core/base/text.h"
#include "core/keys/selection.h"

namespace keyferry::migrate {
namespace {

using Texts = std::vector<std::string>;

constexpr std::string_view kClaimMark = "keyferry-claim-1";

// A client's name may hold no space, and these separate the fields.
std::string EscapeField(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    const bool plain = c > ' ' && c <= '~' && c != ';' && c != '=' && c != '%';
    escaped += plain ? std::string(1, c) : "%" + Hex({&c, 1});
  }
  return escaped;
}

std::string UnescapeField(std::string_view text) {
  std::string bytes;
  for (size_t i = 0; i < text.size(); ++i) {
    const auto byte = text[i] == '%' ? ParseInt<uint8_t>(text.substr(i + 1, 2), 16) : std::nullopt;
    bytes += byte ? static_cast<char>(*byte) : text[i];
    if (byte) i += 2;
  }
  return bytes;
}

// Fields that a later release adds are passed over.
void ReadField(std::string_view name, const std::string& value, Claim& claim) {
  config::SelectionOptions& selection = claim.selection;
  const auto ends = Split(value, '-');
  const auto first = ParseInt<Db>(ends.front());
  const auto last = ParseInt<Db>(ends.back());
  if (name == "id") claim.id = value;
  if (name == "started") claim.started = FromUnixMs(ParseInt(value).value_or(0));
  if (name == "source") claim.sources.insert(value);
  if (name == "target") claim.targets.insert(value);
  if (name == "upstream") claim.upstream.insert(value);
  if (name == "downstream") claim.downstream.insert(value);
  if (name == "include-key") selection.include_keys.push_back(value);
  if (name == "exclude-key") selection.exclude_keys.push_back(value);
  if (name == "include-type") selection.include_types.push_back(value);
  if (name == "exclude-type") selection.exclude_types.push_back(value);
  if (name == "key-prefix") selection.key_prefix = value;
  if (name == "removes-prefix") selection.removes_prefix = true;
  if (!first || !last) return;
  if (name == "db") claim.dbs.insert(*first);
  if (name == "exclude-db") selection.exclude_dbs.push_back(*first);
  if (name == "db-map") selection.db_map[*first] = *last;
  if (name == "slots" && *first <= *last && *last < kSlots) {
    selection.slots.push_back({static_cast<uint16_t>(*first), static_cast<uint16_t>(*last)});
  }
}

bool Meet(const ServerIds& a, const ServerIds& b) {
  return std::ranges::any_of(a, [&](const std::string& id) { return b.contains(id); });
}

ServerIds Joined(ServerIds a, const ServerIds& b) {
  a.insert(b.begin(), b.end());
  return a;
}

// False only where the text before the first wildcard, or after the last, rules it out.
bool GlobsMayMeet(std::string_view a, std::string_view b) {
  constexpr std::string_view kSpecial = "*?[]\\";
  const auto head = [&](std::string_view glob) {
    return glob.substr(0, glob.find_first_of(kSpecial));
  };
  const auto tail = [&](std::string_view glob) {
    return glob.substr(glob.find_last_of(kSpecial) + 1);
  };
  if (head(a) == a) return MatchesGlob(b, a);
  if (head(b) == b) return MatchesGlob(a, b);
  return (head(a).starts_with(head(b)) || head(b).starts_with(head(a))) &&
         (tail(a).ends_with(tail(b)) || tail(b).ends_with(tail(a)));
}

// Whether a key that matches `glob` is sure to match one of `excluded`.
bool IsExcluded(std::string_view glob, const Texts& excluded) {
  return std::ranges::any_of(excluded, [&](std::string_view other) {
    const size_t wildcard = other.find_first_of("*?[\\");
    return glob == other || (wildcard + 1 == other.size() && other.ends_with('*') &&
                             glob.starts_with(other.substr(0, wildcard)));
  });
}

bool NamesMayMeet(const config::SelectionOptions& a, const config::SelectionOptions& b) {
  const Texts every = {"*"};
  for (const std::string& ours : a.include_keys.empty() ? every : a.include_keys) {
    for (const std::string& theirs : b.include_keys.empty() ? every : b.include_keys) {
      if (GlobsMayMeet(ours, theirs) && !IsExcluded(ours, b.exclude_keys) &&
          !IsExcluded(theirs, a.exclude_keys)) {
        return true;
      }
    }
  }
  return false;
}

// Between the same two sides, keys that go to another database or prefix are other keys.
bool MayCarrySameKey(const Claim& a, const Claim& b, bool same_sides) {
  const Selection ours(a.selection);
  const Selection theirs(b.selection);
  const auto both_take = [&](std::string_view type) {
    return ours.IncludesType(type) && theirs.IncludesType(type);
  };
  const std::array types = {"string", "list", "set", "zset", "hash", "stream", "array", "module"};
  if ((ours.slots() & theirs.slots()).none() || !NamesMayMeet(a.selection, b.selection) ||
      std::ranges::none_of(types, both_take)) {
    return false;
  }
  if (!same_sides) return true;
  std::set<Db> dbs = a.dbs;
  dbs.insert(b.dbs.begin(), b.dbs.end());
  if (dbs.empty()) dbs.insert(0);
  return ours.prefix().text == theirs.prefix().text && std::ranges::any_of(dbs, [&](Db db) {
           return ours.TargetDb(db) && ours.TargetDb(db) == theirs.TargetDb(db);
         });
}

}  // namespace

std::string Claim::Encode() const {
  std::string name(kClaimMark);
  const auto add = [&](std::string_view field, const auto& value) {
    name += fmt::format(";{}={}", field, EscapeField(fmt::format("{}", value)));
  };
  const auto add_each = [&](std::string_view field, const auto& values) {
    for (const auto& value : values) add(field, value);
  };
  add("id", id);
  add("started", ToUnixMs(started));
  add_each("source", sources);
  add_each("target", targets);
  add_each("upstream", upstream);
  add_each("downstream", downstream);
  add_each("db", dbs);
  add_each("include-key", selection.include_keys);
  add_each("exclude-key", selection.exclude_keys);
  add_each("include-type", selection.include_types);
  add_each("exclude-type", selection.exclude_types);
  add_each("exclude-db", selection.exclude_dbs);
  for (const auto& [from, to] : selection.db_map) add("db-map", fmt::format("{}-{}", from, to));
  for (const auto& [from, to] : selection.slots) add("slots", fmt::format("{}-{}", from, to));
  if (!selection.key_prefix.empty()) add("key-prefix", selection.key_prefix);
  if (selection.removes_prefix) add("removes-prefix", 1);
  return name;
}

std::optional<Claim> Claim::Decode(std::string_view name) {
  const auto fields = Split(name, ';');
  if (fields.front() != kClaimMark) return std::nullopt;
  Claim claim;
  for (const std::string_view field : fields) {
    const auto sides = Split(field, '=');
    if (sides.size() == 2) ReadField(sides[0], UnescapeField(sides[1]), claim);
  }
  return claim;
}

bool Claim::IsOlderThan(const Claim& other) const {
  return std::tie(started, id) < std::tie(other.started, other.id);
}

bool Claim::SharesSourceWith(const Claim& other) const { return Meet(sources, other.sources); }

bool Claim::SharesTargetWith(const Claim& other) const { return Meet(targets, other.targets); }

void Claim::Link(const std::vector<Claim>& others) {
  upstream.clear();
  downstream.clear();
  for (const Claim& other : others) {
    if (Meet(other.targets, sources)) upstream.merge(Joined(other.sources, other.upstream));
    if (Meet(other.sources, targets)) downstream.merge(Joined(other.targets, other.downstream));
  }
}

Status CheckNoSecondPath(const Claim& ours, const Claim& other) {
  const ServerIds before = Joined(ours.sources, ours.upstream);
  const ServerIds after = Joined(ours.targets, ours.downstream);
  const bool feeds_us = Meet(other.targets, before);
  const bool fed_by_us = Meet(other.sources, after);
  if (feeds_us || fed_by_us) {
    // Sidecars that share a switch turn round one after another.
    const bool keys_apart = ours.selection.key_prefix.empty() &&
                            other.selection.key_prefix.empty() &&
                            !MayCarrySameKey(ours, other, false);
    if (!Meet(before, after) || keys_apart) return {};
    return Error(Code::kFailed,
                 "another keyferry (migration {}) already carries the target's writes to the "
                 "source, so each write would go round for ever; stop that one first",
                 Printable(other.id));
  }
  const bool same_sides = ours.SharesSourceWith(other) && ours.SharesTargetWith(other);
  if (!Meet(Joined(other.sources, other.upstream), before) ||
      !Meet(Joined(other.targets, other.downstream), after) ||
      !MayCarrySameKey(ours, other, same_sides)) {
    return {};
  }
  return Error(Code::kFailed,
               "another keyferry (migration {}) is already migrating the same source to {}, so "
               "writes would arrive twice; stop that one first, or give each its own keys",
               Printable(other.id), same_sides ? "this target" : "the same place by another way");
}

bool FlushWouldReach(const config::SelectionOptions& flushed, const Claim& other) {
  if (flushed.key_prefix != other.selection.key_prefix) {
    return other.selection.key_prefix.starts_with(flushed.key_prefix);
  }
  return (Selection(flushed).slots() & Selection(other.selection).slots()).any();
}

std::vector<Claim> ClaimsIn(std::string_view client_list) {
  std::vector<Claim> claims;
  for (const std::string_view line : Split(client_list, '\n')) {
    if (line.find(kClaimMark) == std::string_view::npos) continue;
    std::optional<Claim> claim;
    for (const std::string_view field : Split(line, ' ')) {
      if (field.starts_with("name=")) claim = Claim::Decode(field.substr(field.find('=') + 1));
      if (claim && field.starts_with("idle=")) {
        claim->idle =
            std::chrono::seconds(ParseInt<uint32_t>(field.substr(field.find('=') + 1)).value_or(0));
      }
    }
    if (claim) claims.push_back(std::move(*claim));
  }
  return claims;
}

}  // namespace keyferry::migrate

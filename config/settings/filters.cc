// Which data is carried, and where to.
#include <fmt/core.h>

#include "config/parse_address.h"
#include "config/settings/rows.h"

namespace keyferry::config::rows {
namespace {

constexpr uint64_t kLastDb = INT32_MAX;

Problem ForEachPiece(Text text, Draft& draft, Problem (*add)(SelectionOptions&, Text)) {
  for (const Text piece : CommaSeparated(text)) {
    if (Problem problem = add(draft.options.selection, piece)) return problem;
  }
  return {};
}

Problem AddExcludedDb(SelectionOptions& selection, Text text) {
  return ParseNumber(text, 0, kLastDb).Into(selection.exclude_dbs.emplace_back());
}

Problem AddDbMapping(SelectionOptions& selection, Text text) {
  const size_t colon = text.find(':');
  uint32_t from = 0;
  uint32_t to = 0;
  if (colon == Text::npos || ParseNumber(text.substr(0, colon), 0, kLastDb).Into(from) ||
      ParseNumber(text.substr(colon + 1), 0, kLastDb).Into(to)) {
    return {Shown(text) + " is not a pair of database numbers such as 3:0"};
  }
  if (selection.db_map.emplace(from, to).second) return {};
  return {fmt::format("database {} is mapped twice", from)};
}

Problem AddSlots(SelectionOptions& selection, Text text) {
  const size_t dash = text.find('-');
  const Text last = dash == Text::npos ? text : text.substr(dash + 1);
  SlotRange& range = selection.slots.emplace_back();
  if (ParseNumber(text.substr(0, dash), 0, kLastSlot).Into(range.first) ||
      ParseNumber(last, range.first, kLastSlot).Into(range.last)) {
    return {Shown(text) + " is not a slot or a rising range of slots within 0-16383"};
  }
  return {};
}

Problem AddTypes(std::vector<std::string>& types, Text text) {
  const std::vector<Text> names = {"string", "list",   "set",   "zset",
                                   "hash",   "stream", "array", "module"};
  for (const Text piece : CommaSeparated(text)) {
    const Parsed<size_t> index = FindChoice(piece, names);
    if (!index.ok()) return index.problem();
    types.emplace_back(names[*index]);
  }
  return {};
}

Problem SetKeyPrefix(Draft& draft, Text text) {
  if (text.find_first_of("{}") != Text::npos)
    return {"a brace in it would change the keys' hash tags"};
  return SetText(draft.options.selection.key_prefix, text);
}

Problem SetTargetProxy(Draft& draft, Text text) {
  text = Trim(text);
  const size_t dot = text.find('.');
  if (dot == Text::npos || !ParseNumber(text.substr(0, dot), 4, 99).ok() ||
      !ParseNumber(text.substr(dot + 1), 0, 99).ok()) {
    return {Shown(text) + " is not a Redis version from 4.0 on, such as 7.0"};
  }
  return SetText(draft.options.target_proxy, text);
}

}  // namespace

Rows SelectionRows() {
  return {
      {"add-source", kList, "ADDRESS", "A further, independent source",
       [](Draft& d, Text t) {
         return SetAddress(d.more_sources.emplace_back(), d.layer, ParseAddress(t));
       }},
      {"include-key", kList, "GLOB", "Only keys that match",
       [](Draft& d, Text t) {
         return SetText(d.options.selection.include_keys.emplace_back(), t);
       }},
      {"exclude-key", kList, "GLOB", "No keys that match",
       [](Draft& d, Text t) {
         return SetText(d.options.selection.exclude_keys.emplace_back(), t);
       }},
      {"include-type", kList, "TYPE", "Only string, list, set, zset, hash, stream or module",
       [](Draft& d, Text t) { return AddTypes(d.options.selection.include_types, t); }},
      {"exclude-type", kList, "TYPE", "No keys of this type",
       [](Draft& d, Text t) { return AddTypes(d.options.selection.exclude_types, t); }},
      {"key-prefix", kValue, "TEXT", "Put this before each key on the target", SetKeyPrefix},
      {"target-proxy", kValue, "VERSION", "The target is a proxy for servers of this version",
       SetTargetProxy},
      {"exclude-db", kList, "N", "No keys of this database",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddExcludedDb); }},
      {"db-map", kList, "FROM:TO", "The source's database FROM is the target's TO",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddDbMapping); }},
      {"slots", kList, "RANGES", "Only these cluster slots, as in 0-5460,6000",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddSlots); }},
  };
}

}  // namespace keyferry::config::rows

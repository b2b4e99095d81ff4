// A small reply of RESP2 or RESP3, taken apart so that it can be changed and written again.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace keyferry::resp {

struct ValueTree {
  static constexpr int kMaxDepth = 16;

  char mark = '_';
  bool nil = false;
  std::string text;                 // Of a string, a number or a line.
  std::vector<ValueTree> elements;  // Of a map, names and values alternate.

  // Nothing unless `bytes` start with a whole value that has no attributes.
  static std::optional<ValueTree> Parse(std::string_view bytes);
  void AppendTo(std::string& out) const;
  // Where names and values alternate. Null if there is none of that name.
  ValueTree* Find(std::string_view name);
};

}  // namespace keyferry::resp

// The table of settings, a group at a time, and what its rows share. A new row is a new flag, a new
// YAML key, and a new entry in the help, the man page and the shells' completion.
#pragma once

#include "config/draft.h"
#include "config/setting.h"

namespace keyferry::config::rows {

using enum Setting::Form;
using Text = std::string_view;
using Rows = std::vector<Setting>;

inline constexpr uint64_t kLastSlot = 16383;
inline constexpr uint64_t kMaxCount = 1'000'000'000'000;

Rows SourceRows();
Rows TargetRows();
Rows PortRows();
Rows SelectionRows();
Rows LinkRows();
Rows DiskRows();
Rows ReplayRows();
Rows PaceRows();
Rows GeneralRows();
Rows WaitRows();
Rows VerifyRows();
Rows CutoverRows();

inline Problem SetText(std::string& field, Text text) {
  if (text.empty()) return {"the value is empty"};
  field = text;
  return {};
}

inline Problem SetAddress(GivenAddress& given, Layer layer, const Parsed<Address>& address) {
  given.layer = layer;
  return address.Into(given.address);
}

inline Parsed<std::chrono::milliseconds> ParseTimeSpan(Text text) {
  Parsed<std::chrono::milliseconds> time = ParseDuration(text);
  if (!time.ok() || time->count() > 0) return time;
  return Problem{"must be at least 1ms"};
}

// `field` points out the member of the Options that takes the chosen value.
template <typename T, typename Field>
Setting ChoiceRow(std::string name, std::string value_name, std::string help,
                  const std::vector<std::pair<Text, T>>& choices, Field field) {
  Setting row{std::move(name), kValue, std::move(value_name), std::move(help)};
  for (const auto& choice : choices) row.choices.push_back(choice.first);
  row.apply = [choices, field, names = row.choices](Draft& draft, Text text) {
    const Parsed<size_t> index = FindChoice(text, names);
    if (index.ok()) *field(draft.options) = choices[*index].second;
    return index.problem();
  };
  return row;
}

}  // namespace keyferry::config::rows

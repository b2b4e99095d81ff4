// A setting is a flag, a YAML key and a line of help at once.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "config/parsed.h"
#include "config/values.h"

namespace keyferry::config {

struct Draft;

struct Setting {
  enum class Form {
    kSwitch,   // --name, or `name: true`.
    kValue,    // --name VALUE.
    kList,     // --name VALUE any number of times, or a YAML list.
    kOperand,  // A YAML key whose place on the command line is an argument, not a flag.
  };

  std::string name;
  Form form = Form::kValue;
  std::string value_name;
  std::string help;
  // Called once for each value.
  std::function<Problem(Draft&, std::string_view)> apply;
  std::string environment;  // The variable that stands in when neither flag nor key is given.
  std::string group;        // Its heading in the help.
  std::vector<std::string_view> choices;  // Every value, where there are only a few.
};

// The groups of Settings().
inline constexpr std::string_view kSourceGroup = "Source";
inline constexpr std::string_view kTargetGroup = "Target";
inline constexpr std::string_view kLinkGroup = "Replication";
inline constexpr std::string_view kReplayGroup = "Replay";
inline constexpr std::string_view kSelectionGroup = "Selection";
inline constexpr std::string_view kPaceGroup = "Pace";
inline constexpr std::string_view kDiskGroup = "Disk";
inline constexpr std::string_view kPortsGroup = "Ports";
inline constexpr std::string_view kControlGroup = "Control";
inline constexpr std::string_view kReachGroup = "Reaching keyferry";
inline constexpr std::string_view kWaitGroup = "Waiting";
inline constexpr std::string_view kVerifyGroup = "Verify";
inline constexpr std::string_view kCutoverGroup = "Cutover";
inline constexpr std::string_view kGeneralGroup = "Options";

// The table of every setting that ends up in Options.
const std::vector<Setting>& Settings();

// Settings that one subcommand keeps to itself. `field` must outlive them. `parse` takes a
// string_view and gives a Parsed, as the functions of values.h do.
template <typename Field, typename Parse>
Setting ValueSetting(std::string name, std::string value_name, std::string help, Field* field,
                     Parse parse) {
  return {std::move(name), Setting::Form::kValue, std::move(value_name), std::move(help),
          [field, parse](Draft&, std::string_view text) { return parse(text).Into(*field); }};
}

template <typename Item, typename Parse>
Setting ListSetting(std::string name, std::string value_name, std::string help,
                    std::vector<Item>* field, Parse parse) {
  return {std::move(name), Setting::Form::kList, std::move(value_name), std::move(help),
          [field, parse](Draft&, std::string_view text) {
            return parse(text).Into(field->emplace_back());
          }};
}

inline Setting SwitchSetting(std::string name, std::string help, bool* field) {
  return {std::move(name), Setting::Form::kSwitch, "", std::move(help),
          [field](Draft&, std::string_view text) { return ParseBool(text).Into(*field); }};
}

}  // namespace keyferry::config

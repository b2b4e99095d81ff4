#include "cli/commands/interface.h"

#include <algorithm>
#include <array>

namespace keyferry::cli {
namespace {

using config::Setting;

constexpr std::array<std::string_view, 2> kImpliedSettings = {"json", "log-level"};

bool Uses(const Subcommand& subcommand, const Setting& setting) {
  if (setting.form == Setting::Form::kOperand) {
    return std::ranges::count(subcommand.operands, setting.name, OperandName) > 0;
  }
  if (setting.name.starts_with("control-token")) {
    return std::ranges::count(subcommand.settings, config::kControlGroup) +
               std::ranges::count(subcommand.settings, config::kReachGroup) >
           0;
  }
  return std::ranges::count(subcommand.settings, setting.group) > 0 ||
         std::ranges::count(subcommand.settings, setting.name) > 0 ||
         std::ranges::count(kImpliedSettings, setting.name) > 0;
}

}  // namespace

std::string OperandName(std::string operand) {
  std::erase_if(operand, [](char c) { return c == '[' || c == ']' || c == '.'; });
  return config::Lowercase(operand);
}

config::LoadRequest SettingsOf(const Subcommand& subcommand, const std::vector<Subcommand>& all) {
  config::LoadRequest request;
  for (const Subcommand& owner : all) {
    for (const Setting& setting : owner.own_settings) {
      (&owner == &subcommand ? request.used : request.others).push_back(&setting);
    }
  }
  for (const Setting& setting : config::Settings()) {
    (Uses(subcommand, setting) ? request.used : request.others).push_back(&setting);
  }
  return request;
}

const Setting& ConfigFlag() {
  static const Setting kFlag{"config", Setting::Form::kValue, "FILE",
                             "A YAML file whose keys are these flags; flags win"};
  return kFlag;
}

std::string HelpOf(const Setting& setting) {
  std::string help = setting.help;
  if (!setting.environment.empty()) help += " (or " + setting.environment + ")";
  if (setting.form == Setting::Form::kList && setting.name != "dir") help += "; repeatable";
  return help;
}

}  // namespace keyferry::cli

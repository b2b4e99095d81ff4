#include <fmt/format.h>

#include <algorithm>

#include "packaging/describe/describe.h"

namespace keyferry::describe {
namespace {

using FlagGroups = std::vector<const config::Setting*>;

// Text that roff prints as it is, so that it can be pasted into a shell.
std::string Roff(std::string_view text) {
  std::string roff;
  for (const char c : text) {
    if (c == '.' && (roff.empty() || roff.back() == '\n')) roff += "\\&";
    roff += c == '\\' ? "\\e" : c == '-' ? "\\-" : c == '\'' ? "\\(aq" : std::string(1, c);
  }
  return roff;
}

std::string FlagEntries(const FlagGroups& flags) {
  std::string entries;
  for (const config::Setting* flag : flags) {
    const std::string value =
        flag->value_name.empty() ? "" : " \\fI" + Roff(flag->value_name) + "\\fR";
    entries += fmt::format(".TP\n\\fB{}\\fR{}\n{}\n", Roff("--" + flag->name), value,
                           Roff(cli::HelpOf(*flag)));
  }
  return entries;
}

// The flags of a group that several commands take whole. They are listed once, under OPTIONS.
FlagGroups SharedFlags(const Commands& commands, const std::string& group) {
  const auto takers = std::ranges::count_if(commands, [&](const DescribedCommand& command) {
    return std::ranges::count(command.about->settings, group) > 0;
  });
  FlagGroups flags;
  for (const config::Setting& setting : config::Settings()) {
    const bool is_flag = setting.form != config::Setting::Form::kOperand;
    if (takers > 1 && is_flag && setting.group == group) flags.push_back(&setting);
  }
  return flags;
}

bool EveryCommandTakes(const Commands& commands, const config::Setting* flag) {
  return std::ranges::all_of(commands, [&](const DescribedCommand& command) {
    return std::ranges::count(command.flags, flag) > 0;
  });
}

// Adds the shared groups that it refers to to `all_groups`.
std::string CommandSection(const Commands& commands, const DescribedCommand& command,
                           std::vector<std::string>& all_groups) {
  const cli::Subcommand& about = *command.about;
  std::string section = ".SS keyferry " + about.name;
  for (const std::string& operand : about.operands) section += " " + operand;
  section += "\n" + Roff(about.summary) + ".\n";
  if (!about.details.empty()) section += Roff(about.details) + "\n";

  FlagGroups own;
  std::vector<std::string> groups;
  for (const config::Setting* flag : command.flags) {
    if (std::ranges::count(about.settings, flag->group) == 0 ||
        SharedFlags(commands, flag->group).empty()) {
      if (!EveryCommandTakes(commands, flag)) own.push_back(flag);
      continue;
    }
    if (std::ranges::count(groups, flag->group) == 0) groups.push_back(flag->group);
    if (std::ranges::count(all_groups, flag->group) == 0) all_groups.push_back(flag->group);
  }
  section += FlagEntries(own);
  if (!groups.empty()) {
    section += fmt::format(".PP\nIt takes these groups of OPTIONS: {}.\n", fmt::join(groups, ", "));
  }
  section += ".PP\nExamples:\n";
  for (const std::string& example : about.examples) {
    section += ".IP \"$\" 2\n" + Roff(example) + "\n";
  }
  return section;
}

}  // namespace

std::string ManPage(const Commands& commands) {
  std::string page = ".SH COMMANDS\n";
  std::vector<std::string> groups;
  for (const DescribedCommand& command : commands)
    page += CommandSection(commands, command, groups);
  page += ".SH OPTIONS\nA default stands in brackets.\n.SS Every command\n";
  for (const config::Setting* flag : commands.front().flags) {
    if (EveryCommandTakes(commands, flag)) page += FlagEntries({flag});
  }
  for (const std::string& group : groups) {
    page += ".SS " + group + "\n" + FlagEntries(SharedFlags(commands, group));
  }
  return page;
}

}  // namespace keyferry::describe

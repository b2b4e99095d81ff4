#include <fmt/format.h>

#include "packaging/describe/describe.h"

namespace keyferry::describe {
namespace {

using Form = config::Setting::Form;

std::string Quoted(std::string_view text) {
  std::string quoted = "'";
  for (const char c : text) quoted += c == '\'' ? "'\\''" : std::string(1, c);
  return quoted + "'";
}

// What the flag's value is completed from, in the words of the bash template.
std::string BashValues(const config::Setting& flag) {
  if (flag.value_name == "FILE" || flag.value_name == "DIR") return flag.value_name;
  return flag.choices.empty() ? "ANY" : fmt::format("{}", fmt::join(flag.choices, " "));
}

// One argument for zsh's _arguments.
std::string ZshSpec(const config::Setting& flag) {
  const std::string help = Escaped(cli::HelpOf(flag), "[]\\");
  if (flag.form == Form::kSwitch) return fmt::format("--{}[{}]", flag.name, help);
  std::string action = " ";
  if (flag.value_name == "FILE") action = "_files";
  if (flag.value_name == "DIR") action = "_files -/";
  if (!flag.choices.empty()) action = fmt::format("({})", fmt::join(flag.choices, " "));
  return fmt::format("{}--{}=[{}]:{}:{}", flag.form == Form::kList ? "*" : "", flag.name, help,
                     Escaped(flag.value_name, ":"), action);
}

}  // namespace

std::string BashCompletion(const Commands& commands) {
  std::string cases;
  for (const std::string& family : Families(commands)) {
    std::vector<std::string> words;
    for (const Word& word : WordsAfter(commands, family)) words.push_back(word.text);
    cases += fmt::format("    {}) commands='{}' ;;\n", Quoted(family), fmt::join(words, " "));
  }
  for (const DescribedCommand& command : commands) {
    cases += fmt::format("    {})\n      operands={}\n      flags=(\n", Quoted(command.about->name),
                         command.about->operands.size());
    for (const config::Setting* flag : command.flags) {
      cases += fmt::format("        [--{}]={}\n", flag->name,
                           Quoted(flag->form == Form::kSwitch ? "" : BashValues(*flag)));
    }
    cases += "      )\n      ;;\n";
  }
  return cases;
}

std::string ZshCompletion(const Commands& commands) {
  std::string cases;
  for (const std::string& family : Families(commands)) {
    cases += fmt::format("    ({}) subcommands=(\n", Quoted(family));
    for (const Word& word : WordsAfter(commands, family)) {
      cases += fmt::format("      {}\n", Quoted(word.text + ":" + word.summary));
    }
    cases += "    ) ;;\n";
  }
  for (const DescribedCommand& command : commands) {
    cases += fmt::format("    ({}) specs=(\n", Quoted(command.about->name));
    for (const config::Setting* flag : command.flags) {
      cases += fmt::format("      {}\n", Quoted(ZshSpec(*flag)));
    }
    if (!command.about->operands.empty()) cases += "      '*:address or path:_files'\n";
    cases += "    ) ;;\n";
  }
  return cases;
}

}  // namespace keyferry::describe

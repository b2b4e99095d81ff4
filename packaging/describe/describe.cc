// keyferry-describe man|bash|zsh TEMPLATE OUTPUT
#include "packaging/describe/describe.h"

#include <algorithm>
#include <fstream>
#include <iostream>
#include <map>

namespace keyferry::describe {
namespace {

Commands CommandsOf(const std::vector<cli::Subcommand>& subcommands) {
  Commands commands;
  for (const cli::Subcommand& subcommand : subcommands) {
    const size_t space = subcommand.name.find(' ');
    DescribedCommand command{
        .about = &subcommand,
        .family = space == std::string::npos ? "" : subcommand.name.substr(0, space),
        .word = subcommand.name.substr(space + 1),
        .flags = {&cli::ConfigFlag()}};
    for (const config::Setting* setting : cli::SettingsOf(subcommand, subcommands).used) {
      if (setting->form != config::Setting::Form::kOperand) command.flags.push_back(setting);
    }
    commands.push_back(std::move(command));
  }
  return commands;
}

bool Describe(const std::vector<std::string>& args) {
  const std::map<std::string, std::string (*)(const Commands&)> writers = {
      {"man", ManPage}, {"bash", BashCompletion}, {"zsh", ZshCompletion}};
  if (args.size() != 4 || !writers.contains(args[1])) return false;
  const std::vector<cli::Subcommand> subcommands = cli::Subcommands();
  const std::string generated = writers.at(args[1])(CommandsOf(subcommands));
  std::ifstream in(args[2]);
  std::ofstream out(args[3]);
  for (std::string line; std::getline(in, line);) {
    out << (line.ends_with("@COMMANDS@") ? generated : line + "\n");
  }
  return in.eof() && out.flush();
}

}  // namespace

std::vector<Word> WordsAfter(const Commands& commands, const std::string& family) {
  std::vector<Word> words;
  for (const DescribedCommand& command : commands) {
    if (command.family == family) words.push_back({command.word, command.about->summary});
  }
  for (const std::string& other : Families(commands)) {
    if (family.empty() && !other.empty()) words.push_back({other, cli::kFamilySummary});
  }
  return words;
}

std::vector<std::string> Families(const Commands& commands) {
  std::vector<std::string> families;
  for (const DescribedCommand& command : commands) {
    if (std::ranges::count(families, command.family) == 0) families.push_back(command.family);
  }
  return families;
}

std::string Escaped(std::string_view text, std::string_view special) {
  std::string escaped;
  for (const char c : text) {
    if (special.find(c) != std::string_view::npos) escaped += '\\';
    escaped += c;
  }
  return escaped;
}

}  // namespace keyferry::describe

int main(int argc, char** argv) {
  if (keyferry::describe::Describe({argv, argv + argc})) return 0;
  std::cerr << "usage: keyferry-describe man|bash|zsh TEMPLATE OUTPUT, with files that open\n";
  return 1;
}

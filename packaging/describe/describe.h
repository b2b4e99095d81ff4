// The man page and the shells' completion, written at build time from the program's own tables.
#pragma once

#include <string>
#include <vector>

#include "cli/commands/interface.h"

namespace keyferry::describe {

struct DescribedCommand {
  const cli::Subcommand* about = nullptr;
  std::string family;  // "aof" for `aof check`, and otherwise empty.
  std::string word;    // "check".
  std::vector<const config::Setting*> flags;
};
using Commands = std::vector<DescribedCommand>;

// What may stand where a command is expected.
struct Word {
  std::string text;
  std::string summary;
};

// The words that follow `keyferry FAMILY`, or for no family `keyferry`.
std::vector<Word> WordsAfter(const Commands& commands, const std::string& family);
// Each once, the empty one among them.
std::vector<std::string> Families(const Commands& commands);
// `text` with a backslash before each of `special`.
std::string Escaped(std::string_view text, std::string_view special);

// Each gives the part that takes the place of @COMMANDS@ in its template.
std::string ManPage(const Commands& commands);
std::string BashCompletion(const Commands& commands);
std::string ZshCompletion(const Commands& commands);

}  // namespace keyferry::describe

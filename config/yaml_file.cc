#include "config/yaml_file.h"

#include <fmt/core.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <cctype>
#include <cstdlib>

#include "config/text_file.h"
#include "config/values.h"

namespace keyferry::config {
namespace {

constexpr std::string_view kNoBreakSpace = "\u00a0";

int LineOf(const YAML::Node& node) { return node.Mark().line + 1; }

Problem At(const std::string& name, int line, const std::string& text) {
  return {fmt::format("{}:{}: {}", name, line, text)};
}

Problem AddValue(const YAML::Node& node, const std::string& prefix, YamlEntry& entry) {
  if (node.IsNull()) return {"has no value; put quotes round one that starts with # or &"};
  if (!node.IsScalar()) return {"is nested too deeply; every key stands at the top level"};
  const std::string& tag = node.Tag();
  const bool plain = tag == "?";
  if (!plain && tag != "!" && !tag.starts_with("tag:yaml.org")) {
    return {"put quotes round a value that starts with !"};
  }
  const std::string& text = node.Scalar();
  if (!IsUtf8(text)) return {"the value is in a legacy code page; save the file as UTF-8"};
  if (plain && (text.starts_with("“") || text.starts_with("‘") || text.starts_with("„"))) {
    return {"the value is in curly quotes; use straight ones"};
  }
  if (plain && text.find(kNoBreakSpace) != std::string::npos) {
    return {"the value has a no-break space; use a plain one, or quotes to keep it"};
  }
  entry.values.push_back({prefix + text, LineOf(node)});
  return {};
}

Problem AddValues(const YAML::Node& node, YamlEntry& entry) {
  if (!node.IsSequence() && !node.IsMap()) return AddValue(node, "", entry);
  entry.shape = node.IsMap() ? YamlEntry::Shape::kMapping : YamlEntry::Shape::kList;
  for (const auto& item : node) {
    Problem problem = node.IsMap() ? AddValue(item.second, item.first.Scalar() + ":", entry)
                                   : AddValue(item, "", entry);
    if (problem) return problem;
  }
  return {};
}

Problem AddEntries(const YAML::Node& root, const std::string& name,
                   std::vector<YamlEntry>& entries) {
  if (!root.IsMap()) {
    return At(name, LineOf(root), "expected lines of `key: value`, with a space after the colon");
  }
  for (const auto& pair : root) {
    YamlEntry entry{.key = Lowercase(pair.first.Scalar()), .line = LineOf(pair.first)};
    std::ranges::replace(entry.key, '_', '-');
    entry.problem = AddValues(pair.second, entry);
    entries.push_back(std::move(entry));
  }
  return {};
}

// After a colon, the library's messages quote the file, where there may be a password.
std::string Explain(const YAML::Exception& error) {
  const std::string cause = error.msg.substr(0, error.msg.find(':'));
  const auto mentions = [&cause](const char* word) { return cause.find(word) != cause.npos; };
  if (mentions("anchor") || mentions("alias")) {
    return "put quotes round a value that starts with * or &";
  }
  if (mentions("escape") || mentions("hex number")) {
    return "a backslash in double quotes starts an escape; use single quotes";
  }
  return fmt::format(
      "not valid YAML ({}); check the indentation, the quotes and the space after each colon, "
      "here and on the line before",
      cause);
}

// Text copied from a web page fails, often some lines further on, for reasons that do not show.
Problem FindPastedText(std::string_view text, const std::string& name, int last_line) {
  for (int number = 1; number <= last_line && !text.empty(); ++number) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (line.starts_with("```")) return At(name, number, "remove the lines of backticks");
    if (line.find(kNoBreakSpace) < line.find_first_of("#\"'")) {
      return At(name, number, "the line has a no-break space; use a plain one");
    }
  }
  return {};
}

bool IsVariableName(std::string_view name) {
  return !name.empty() &&
         std::ranges::all_of(name, [](unsigned char c) { return std::isalnum(c) || c == '_'; });
}

// `reference` is what stood between the braces.
Parsed<std::string> ValueOfVariable(std::string_view reference) {
  const size_t fallback = reference.find(":-");
  const std::string name(reference.substr(0, fallback));
  if (!IsVariableName(name)) return Problem{"${ starts a variable; write $${ for the text itself"};
  const char* value = std::getenv(name.c_str());
  if (fallback != std::string_view::npos && (value == nullptr || *value == '\0')) {
    return std::string(reference.substr(fallback + 2));
  }
  if (value == nullptr) return Problem{"the environment variable " + name + " is not set"};
  return std::string(value);
}

}  // namespace

Parsed<std::vector<YamlEntry>> ParseYaml(const std::string& text, const std::string& name) {
  std::vector<YamlEntry> entries;
  try {
    for (const YAML::Node& document : YAML::LoadAll(text)) {
      if (document.IsNull()) continue;
      if (!entries.empty()) return At(name, LineOf(document), "a second YAML document starts here");
      if (Problem problem = AddEntries(document, name, entries)) return problem;
    }
  } catch (const YAML::Exception& error) {
    const int line = error.mark.line + 1;
    if (Problem pasted = FindPastedText(text, name, line)) return pasted;
    return At(name, line, Explain(error));
  }
  return entries;
}

Parsed<std::string> ExpandVariables(std::string_view text) {
  std::string expanded;
  while (!text.empty()) {
    if (text.starts_with("$${")) {
      expanded += "${";
      text.remove_prefix(3);
    } else if (text.starts_with("${")) {
      const size_t end = text.find('}');
      Parsed<std::string> value = ValueOfVariable(end == text.npos ? "" : text.substr(2, end - 2));
      if (!value.ok()) return value;
      expanded += *value;
      text.remove_prefix(end + 1);
    } else {
      expanded += text.front();
      text.remove_prefix(1);
    }
  }
  return expanded;
}

}  // namespace keyferry::config

#include "config/load.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstdlib>

#include "config/draft.h"
#include "config/text_file.h"
#include "config/yaml_file.h"

namespace keyferry::config {
namespace {

const Setting* Find(const std::vector<const Setting*>& settings, const std::string& name) {
  const auto found = std::ranges::find(settings, name, &Setting::name);
  return found == settings.end() ? nullptr : *found;
}

Problem Apply(const Setting& setting, Draft& draft, std::string_view text) {
  // An address may hold a password, and a renamed command is as good as one.
  const bool secret = !setting.environment.empty() || setting.name == "psync-command";
  if (setting.form != Setting::Form::kOperand && setting.value_name != "ADDRESS") {
    std::vector<std::string>& values = draft.options.stated[setting.name];
    if (setting.form != Setting::Form::kList) values.clear();
    values.emplace_back(secret ? "(not recorded)" : text);
  }
  return setting.apply(draft, text);
}

Problem UnknownKey(const LoadRequest& request, const std::string& key) {
  std::vector<std::string_view> names;
  for (const auto* settings : {&request.used, &request.others}) {
    for (const Setting* setting : *settings) names.push_back(setting->name);
  }
  // What follows a misplaced separator may be a password.
  const std::string word = key.substr(0, key.find_first_of(":= "));
  if (word != key && std::ranges::find(names, word) != names.end()) {
    return {fmt::format("write `{}: VALUE`, with a colon and a space", word)};
  }
  return {fmt::format("unknown key {}; the nearest is \"{}\"", Shown(word), Nearest(word, names))};
}

Problem CheckShape(const Setting& setting, const YamlEntry& entry) {
  const bool pairs = setting.value_name.find(':') != std::string::npos;
  const bool list = setting.form == Setting::Form::kList;
  if (entry.shape == YamlEntry::Shape::kMapping && !(list && pairs)) {
    return {"takes no keys beneath it; every key stands at the top level"};
  }
  if (entry.shape == YamlEntry::Shape::kList && !list) {
    return {"takes one value, not a list; put quotes round one that starts with ["};
  }
  return entry.problem;
}

Problem ApplyEntry(const LoadRequest& request, const YamlEntry& entry, Draft& draft) {
  const auto at = [&](int line) { return fmt::format("{}:{}", request.file, line); };
  const Setting* used = Find(request.used, entry.key);
  const Setting* setting = used != nullptr ? used : Find(request.others, entry.key);
  if (setting == nullptr) return UnknownKey(request, entry.key).In(at(entry.line));
  if (Problem problem = CheckShape(*setting, entry))
    return problem.In(entry.key).In(at(entry.line));
  if (used != nullptr && (request.flags.contains(entry.key) || request.row.contains(entry.key)))
    return {};

  Draft scratch{.layer = Layer::kFile};
  for (const YamlValue& value : entry.values) {
    // A shell command's variables are the shell's to expand, when it runs.
    const Parsed<std::string> text =
        setting->value_name == "COMMAND" ? value.text : ExpandVariables(value.text);
    // `status` works without the variable that holds the password for `migrate`.
    if (used == nullptr && (!text.ok() || *text != value.text)) continue;
    Problem problem =
        text.ok() ? Apply(*setting, used != nullptr ? draft : scratch, *text) : text.problem();
    if (problem) return problem.In(entry.key).In(at(value.line));
  }
  return {};
}

Problem ApplyFile(const LoadRequest& request, Draft& draft) {
  const Parsed<std::string> text = ReadTextFile(request.file);
  if (!text.ok()) return text.problem();
  const Parsed<std::vector<YamlEntry>> entries = ParseYaml(*text, request.file);
  if (!entries.ok()) return entries.problem();
  std::map<std::string, int> lines;
  for (const YamlEntry& entry : *entries) {
    const auto [earlier, first] = lines.emplace(entry.key, entry.line);
    if (!first) {
      return {fmt::format("{}:{}: {} is set on line {} already", request.file, entry.line,
                          entry.key, earlier->second)};
    }
    if (Problem problem = ApplyEntry(request, entry, draft)) return problem;
  }
  return {};
}

Problem ApplyEnvironment(const Setting& setting, Draft& draft) {
  const char* value = std::getenv(setting.environment.c_str());
  if (value == nullptr || *value == '\0') return {};
  return Apply(setting, draft, value).In(setting.environment);
}

Problem ApplyFlag(const Setting& setting, const std::vector<std::string>& values, Draft& draft) {
  const std::string name =
      (setting.form == Setting::Form::kOperand || draft.layer == Layer::kRow ? "" : "--") +
      setting.name;
  if (setting.form != Setting::Form::kList) return Apply(setting, draft, values.back()).In(name);
  for (const std::string& value : values) {
    if (Problem problem = Apply(setting, draft, value)) return problem.In(name);
  }
  return {};
}

}  // namespace

Parsed<Options> Load(const LoadRequest& request) {
  Draft draft{.layer = Layer::kEnvironment};
  for (const Setting* setting : request.used) {
    if (setting->environment.empty()) continue;
    if (Problem problem = ApplyEnvironment(*setting, draft)) return problem;
  }
  draft.layer = Layer::kFile;
  if (!request.file.empty()) {
    if (Problem problem = ApplyFile(request, draft)) return problem;
  }
  draft.layer = Layer::kFlags;
  for (const Setting* setting : request.used) {
    const auto given = request.flags.find(setting->name);
    if (given == request.flags.end() || request.row.contains(setting->name)) continue;
    if (Problem problem = ApplyFlag(*setting, given->second, draft)) return problem;
  }
  draft.layer = Layer::kRow;
  for (const Setting& setting : Settings()) {
    const auto given = request.row.find(setting.name);
    if (given == request.row.end()) continue;
    if (Problem problem = ApplyFlag(setting, given->second, draft)) return problem;
  }
  return Finish(draft);
}

}  // namespace keyferry::config

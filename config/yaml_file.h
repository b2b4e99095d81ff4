// The syntax of a config file: one flat YAML mapping. What the keys mean is not known here.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "config/parsed.h"

namespace keyferry::config {

struct YamlValue {
  std::string text;
  int line = 0;
};

struct YamlEntry {
  enum class Shape { kScalar, kList, kMapping };

  std::string key;  // In lowercase, with hyphens for underscores.
  int line = 0;
  Shape shape = Shape::kScalar;
  std::vector<YamlValue> values;  // A mapping's pairs are "key:value".
  // What is wrong with the values. It is kept, so that an unknown key can be reported first.
  Problem problem;
};

// `text` is decoded already. A problem starts with "NAME:LINE: ".
Parsed<std::vector<YamlEntry>> ParseYaml(const std::string& text, const std::string& name);

// Replaces ${NAME} and ${NAME:-default} from the environment. $${ stands for a plain ${.
Parsed<std::string> ExpandVariables(std::string_view text);

}  // namespace keyferry::config

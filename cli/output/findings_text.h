// The findings of `check` and of `switch`, for people.
#pragma once

#include <fmt/core.h>

#include <array>
#include <string>

#include "migrate/report/finding.h"

namespace keyferry::cli {

inline std::string_view NameOf(migrate::check::Severity severity) {
  static constexpr std::array kNames = {"note", "warning", "problem"};
  return kNames.at(static_cast<size_t>(severity));
}

// Each starts with an empty line.
inline std::string FindingsToText(const migrate::check::FindingList& findings) {
  std::string text;
  for (const migrate::check::Finding& finding : findings) {
    text += fmt::format("\n{} ({}): {}\n  cure: {}\n", NameOf(finding.severity), finding.topic,
                        finding.message, finding.cure);
  }
  return text;
}

}  // namespace keyferry::cli

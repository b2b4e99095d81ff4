// What a check has found.
#pragma once

#include <string>
#include <vector>

namespace keyferry::migrate::check {

enum class Severity {
  kNote,     // Worth knowing, or something that could not be checked.
  kWarning,  // May go wrong.
  kProblem,  // Will go wrong.
};

// The texts are printable, and hold no password.
struct Finding {
  Severity severity = Severity::kNote;
  std::string topic;  // One of those in docs/check.md.
  std::string message;
  std::string cure;
};

using Findings = std::vector<Finding>;

}  // namespace keyferry::migrate::check

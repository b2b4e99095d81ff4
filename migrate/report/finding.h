// What a check has found.
#pragma once

#include <string>
#include <vector>

#include "core/base/status.h"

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

using FindingList = std::vector<Finding>;

// A problem from one of the migration's own refusals, which may end with its cure after "; ".
Finding ProblemFrom(std::string topic, const Status& refusal, std::string_view usual_cure);

}  // namespace keyferry::migrate::check

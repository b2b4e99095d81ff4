// The one judgement of whether it is safe to cut over.
#pragma once

#include <string>

#include "core/base/status.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

struct Readiness {
  enum class Kind {
    kSafe,
    kNotYet,   // A cutover waits for this to pass.
    kRefused,  // A cutover needs --force.
    kImpossible,
  };

  Kind kind = Kind::kSafe;
  std::string reason;  // In lower case, with the way out if there is one.

  [[nodiscard]] bool safe() const { return kind == Kind::kSafe; }
  // One sentence for people.
  [[nodiscard]] std::string Line() const;
  // The error with which a cutover stops at once, if it does.
  [[nodiscard]] Status Refusal(bool force) const;
};

Readiness JudgeReadiness(const Report& report);

// A clause that names them; empty if there are none.
std::string DescribeSlotsLeftOut(const Report& report);

}  // namespace keyferry::migrate

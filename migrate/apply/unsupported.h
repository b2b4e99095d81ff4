// --skip-unsupported: what cannot be carried stops the run, unless the operator leaves it out.
#pragma once

#include <string>

#include "core/base/status.h"

namespace keyferry::migrate {

enum class SkipLog { kFirstHundred, kNone };

inline constexpr uint64_t kSkipsNamed = 100;

// Fails with the way out, or adds one to `skipped`.
Status SkipUnsupported(bool allowed, const std::string& what, uint64_t& skipped,
                       SkipLog logged = SkipLog::kFirstHundred);

}  // namespace keyferry::migrate

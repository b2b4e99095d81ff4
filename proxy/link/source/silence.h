// A source that says nothing.
#pragma once

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::link {

// From then on, status names it.
inline constexpr Millis kSilenceNamedAfter = std::chrono::seconds(3);

// The error for a source that has sent nothing for `duration`.
inline Status Silence(Millis duration) {
  return Error(Code::kTimeout, "silent for {:.0f} s",
               std::chrono::duration<double>(duration).count());
}

}  // namespace keyferry::link

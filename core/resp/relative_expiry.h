// Turns the relative expiries that sources before Redis 7.0 stream into absolute ones.
#pragma once

#include <optional>
#include <string>

#include "core/base/units.h"
#include "core/resp/command.h"

namespace keyferry::resp {

struct RelativeExpiry {
  enum class Form { kExpire, kSetex, kSet, kRestore };

  Form form = Form::kExpire;
  Millis ttl{};
};

// Nothing for a command that has none, or that no source would have accepted.
std::optional<RelativeExpiry> FindRelativeExpiry(Args args);

// Appends the command as PEXPIREAT, SET with PXAT, or RESTORE with ABSTTL. `ran_at` is the
// source's time when it ran.
void AppendAbsolute(std::string& out, Args args, RelativeExpiry expiry, WallTime ran_at);

}  // namespace keyferry::resp

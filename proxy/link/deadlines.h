// Turns the relative expiries that sources before Redis 7.0 stream into absolute ones.
#pragma once

#include <optional>
#include <string>

#include "proxy/base/units.h"
#include "proxy/resp/command.h"

namespace keyferry::link {

struct RelativeExpiry {
  enum class Form { kExpire, kSetex, kSet, kRestore };

  Form form = Form::kExpire;
  Millis ttl{};
};

// Nothing for a command that has none, or that no source would have accepted.
std::optional<RelativeExpiry> FindRelativeExpiry(resp::Args args);

// Appends the command as PEXPIREAT, SET with PXAT, or RESTORE with ABSTTL. `ran_at` is the
// source's time when it ran.
void AppendAbsolute(std::string& out, resp::Args args, RelativeExpiry expiry, WallTime ran_at);

}  // namespace keyferry::link

// What the readers of incremental files give.
#pragma once

#include <string_view>

#include "core/base/units.h"
#include "core/resp/command.h"

namespace keyferry::aof {

// A command of the stream. Its views are valid until the cursor's next call.
struct Entry {
  resp::Args args;
  std::string_view raw;
  Db db = 0;   // Selected when the command runs; for SELECT, the new one.
  Offset end;  // The source's offset just past it.
  // A relative expiry that was made absolute with an estimate of the source's time.
  bool estimated = false;
};

}  // namespace keyferry::aof

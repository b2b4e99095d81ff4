// What a migration is expected to take.
#pragma once

#include <cstdint>

#include "core/base/units.h"

namespace keyferry::migrate::check {

// For all of the source's keys, since what a filter lets through is not known beforehand.
struct Plan {
  uint64_t keys = 0;
  uint64_t bytes = 0;  // Of the source's memory.
  uint64_t disk_bytes = 0;
  Millis copy{0};
  Millis verify{0};
};

}  // namespace keyferry::migrate::check

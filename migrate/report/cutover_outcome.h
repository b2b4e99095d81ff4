// What a cutover or a release did.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "core/base/status.h"
#include "core/base/units.h"
#include "migrate/report/finding.h"

namespace keyferry::migrate {

struct ReleaseCounts {
  uint64_t released = 0;  // Held deadlines, of keys and hash fields, that were made real.
  uint64_t expired = 0;   // Those among them that had passed.
};

// How far a shard's stream had been applied when the target took over.
struct FinalOffset {
  std::string source;
  Offset offset;
};

struct CutoverOutcome {
  bool paused = false;  // False where the source cannot be, and the operator stops its writers.
  Millis took{0};       // From the start of the pause until the target was ready for writes.
  Millis pause_left{0};
  uint64_t keys = 0;  // On the target, afterwards.
  ReleaseCounts deadlines;
  std::vector<std::string> warnings;
  std::vector<FinalOffset> offsets;

  // For a switch, `took` lasts until the pause is lifted. In a dry run it is an estimate.
  check::FindingList findings;
  bool fenced = false;
  uint64_t clients_closed = 0;
  uint64_t gateways = 0;  // That took part.
};

// Called on the thread that cuts over, with a line for the operator at each step.
using CutoverProgress = std::function<void(const std::string&)>;

// Called with the source paused and the target checked, before anything that cannot be undone. An
// error calls the cutover off. It lets several sidecars cut over as one, and may be empty.
using CutoverConsent = std::function<Status()>;

}  // namespace keyferry::migrate

// What a comparison of two deployments found.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"
#include "core/keys/key_compare.h"

namespace keyferry::migrate {

struct Difference {
  using Kind = Mismatch::Kind;

  Db db = 0;  // The source's.
  std::string key;
  Kind kind = Kind::kValue;
  std::string detail;  // For people, and printable.
  bool repaired = false;
  std::string pair;
};

struct DbCounts {
  uint64_t source = 0;
  uint64_t target = 0;
};

struct Findings {
  bool equal = false;  // No difference was found, repaired or not.
  bool exact = false;  // Compared at offsets, through a running migration.
  std::map<Db, DbCounts> databases;
  uint64_t compared = 0;
  uint64_t missing = 0;
  uint64_t extra = 0;
  uint64_t value = 0;
  uint64_t ttl = 0;
  uint64_t unsettled = 0;
  uint64_t repaired = 0;
  uint64_t others = 0;  // Keys on the target that are not the migration's, and so no difference.
  std::optional<Millis> worst_ttl_drift;
  std::string not_compared;          // What a quicker mode left out; empty for a full one.
  std::vector<std::string> remarks;  // Sentences that explain figures which seem not to agree.
};

// Called on the verifying thread. Differences are handed over as found, and not kept.
struct VerifyObserver {
  std::function<void(const Difference&)> on_difference;
  std::function<void(uint64_t done, uint64_t total)> on_progress;
};

}  // namespace keyferry::migrate

// What has happened in a migration, as `keyferry report` shows it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "migrate/report/cutover_outcome.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::cli {

struct RecordEvent {
  enum class Kind {
    kStart,
    kServers,
    kState,
    kSkipped,
    kVerify,
    kSwitch,
    kCutover,
    kCommand,
    kEnd
  };

  WallTime time;
  Kind kind = Kind::kState;
  std::string text;
  std::string source;  // In the direction of that moment.
  std::string target;
  bool forced = false;
  // The settings of a start, the products of the source and the target, or the names of the
  // skipped.
  std::vector<std::string> details;
  std::optional<migrate::Findings> findings;
  std::optional<migrate::CutoverOutcome> outcome;
  std::string pair;  // For a start.
};

struct MigrationRecord {
  std::vector<RecordEvent> events;
  uint64_t damaged_lines = 0;
  std::string sha256;  // Of the file.
};

}  // namespace keyferry::cli

// keyferry.record, in the data folder: a line of JSON for each event. It is only ever added to.
#pragma once

#include <string>

#include "cli/control/record.h"
#include "core/base/status.h"

namespace keyferry::cli {

inline constexpr size_t kMaxRecordBytes = size_t{64} << 20;

// Durable. The caller holds the lock on the folder, and makes one such call at a time.
Status AppendToRecord(const std::string& dir, const RecordEvent& event);
// kGone if there is none. A line that cannot be read is counted.
Result<MigrationRecord> ReadRecord(const std::string& dir);

}  // namespace keyferry::cli

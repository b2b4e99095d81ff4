#pragma once

#include <string>

#include "cli/control/record.h"

namespace keyferry::cli {

// For a change review. The same record always gives the same text, so that it can be signed.
std::string RecordToMarkdown(const std::string& title, const MigrationRecord& record);

}  // namespace keyferry::cli

// Cutting the unsound end off an AOF, and what its ledger can add to a check.
#pragma once

#include <string>

#include "proxy/aof_tools/analysis.h"
#include "proxy/aof_tools/locate.h"

namespace keyferry::aof_tools {

// Cuts the last file at `analysis.ok_up_to`, once the bytes after it are safe in a new file beside
// it, whose path it returns. An endoffset that may no longer hold leaves the manifest.
Result<std::string> CutTail(const Aof& aof, const Analysis& analysis);

// kDamaged if an incremental file of ours has changed since its ledger was written. That shows
// damage inside a value, which leaves the syntax whole. A last file that is only shorter passes.
Status CompareWithLedger(const Aof& aof, const Part& part);

}  // namespace keyferry::aof_tools

// Giving retired files to the replay: only those that are as they were written, and none is missed.
#pragma once

#include <vector>

#include "proxy/aof/catalog.h"

namespace keyferry::aof {

// The files in the retired folder. One that is lost or damaged is announced, and then forgotten.
Result<std::vector<RetiredFile>> IntactRetiredFiles(Catalog& catalog);
// As Store::Discard.
Status DiscardRetired(Catalog& catalog, const RetiredFile& file);

}  // namespace keyferry::aof

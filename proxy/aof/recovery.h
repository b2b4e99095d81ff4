// Finding out what a folder holds, after a stop of any kind.
#pragma once

#include <memory>

#include "proxy/aof/catalog.h"

namespace keyferry::aof {

// Fills a new catalog from its folder, and cuts a torn tail. A damaged file ends the history, so
// that the link takes a full sync; a damaged ledger is an error. Returns the file to append to,
// or null. The syncer's first round records the outcome.
Result<std::shared_ptr<io::File>> Recover(Catalog& catalog);

}  // namespace keyferry::aof

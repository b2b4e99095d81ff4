// The policy on disk space: what may be written, and what may go. All need the catalog's lock.
#pragma once

#include "proxy/aof/catalog.h"

namespace keyferry::aof {

enum class Use { kBase, kStream };

// kNoSpace unless `bytes` more may be written.
Status CheckRoom(const Catalog& catalog, Use use, size_t bytes);
// What the link must leave free on the disk. Files are dropped only once they are applied and their
// keys noted, and both take space: an AOF that had filled the disk could never shrink.
uint64_t Headroom(const Catalog& catalog);
// The size at which an incremental file is closed.
uint64_t RotateBytes(const config::AofOptions& options);

// Whether only closing the last file, which is all applied, can free any space.
bool WantsRotation(const Catalog& catalog);
bool WantsRewrite(const Catalog& catalog);
// Takes out of the ledger the files that can go, and lists them as leaving.
void Reclaim(Catalog& catalog);

}  // namespace keyferry::aof

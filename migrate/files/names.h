// The jobs that need only the names of the input's keys.
#pragma once

#include "migrate/files/pass.h"
#include "migrate/files/walk.h"
#include "migrate/outcome/cutover.h"

namespace keyferry::migrate::files {

// Deletes from the target the keys that any command names, so that none builds on an old value.
Status DeleteKeysOfCommands(const Job& job);

// Deletes the keys that a stretch names, of one source database or all: a flush that spares
// others'.
Status DeleteKeysIn(const Job& job, const Stretch& stretch, std::optional<Db> db);

// Releases the held deadlines of the keys that the pass has written, and no others.
Result<ReleaseCounts> ReleaseLoadedKeys(const Pass& pass);

// Fails if two databases that go to the same one use the same name. Needs a file in `spool_dir`.
Status RefuseClashes(const Pass& rehearsed, const std::string& spool_dir);

}  // namespace keyferry::migrate::files

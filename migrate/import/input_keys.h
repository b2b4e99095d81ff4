// The jobs that need only the names of the input's keys.
#pragma once

#include "migrate/import/import_pass.h"
#include "migrate/import/walk.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::migrate::import {

// Deletes from the target the keys that any command names, so that none builds on an old value.
Status DeleteKeysOfCommands(const Import& load);

// Deletes the keys that a stretch names, of one source database or all: a flush that spares
// others'.
Status DeleteKeysIn(const Import& load, const Stretch& stretch, std::optional<Db> db);

// Releases the held deadlines of the keys that the pass has written, and no others.
Result<ReleaseCounts> ReleaseLoadedKeys(const ImportPass& pass);

// Fails if two databases that go to the same one use the same name. Needs a file in `spool_dir`.
Status RefuseClashes(const ImportPass& rehearsed, const std::string& spool_dir);

}  // namespace keyferry::migrate::import

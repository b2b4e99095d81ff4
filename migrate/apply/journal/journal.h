// What the data folder knows of the migration as a whole: which keys it carries, which on the
// target are its own, and which slots await a sweep.
#pragma once

#include "config/options.h"
#include "core/keys/selection.h"
#include "migrate/apply/journal/data_folder.h"
#include "migrate/apply/journal/ownership.h"
#include "migrate/apply/journal/pending_sweep.h"

namespace keyferry::migrate {

// Safe from any thread.
struct Journal {
  Journal(io::FileSystem& files, const config::Options& options)
      : selection(options.selection),
        folder(files, options.dir),
        ownership(folder, selection, !options.target_proxy.empty()) {}

  const Selection selection;
  DataFolder folder;
  PendingSweep pending_sweep{folder};
  Ownership ownership;
};

}  // namespace keyferry::migrate

// Giving a migration up, without its data folder.
#pragma once

#include "config/options.h"
#include "core/net/loop.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::migrate {

// Releases what a migration that was given up has left. Running migrations keep their holds and
// their checkpoints, unless it is forced.
Result<ReleaseCounts> ReleaseTarget(net::Loop& loop, const config::Address& target, bool force);

// Gives the users of every server of that deployment their rights back. It refuses while a
// migration is writing there.
struct Unfenced {
  size_t servers = 0;  // That had a fence.
  std::vector<std::string> unreached;
};
Result<Unfenced> Unfence(net::Loop& loop, const config::Address& address);

}  // namespace keyferry::migrate

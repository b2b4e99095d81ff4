// Keeps our claim on the masters of both sides, and looks for rivals that have come since.
#pragma once

#include <memory>
#include <set>
#include <vector>

#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class ClaimWatch {
 public:
  ClaimWatch(net::Loop& loop, Journal& journal, const Endpoints& endpoints, Rivals& rivals)
      : loop_(loop), journal_(journal), endpoints_(endpoints), rivals_(rivals) {}

  // kFailed only for a rival that we must give way to.
  Status Poll();

 private:
  // A deployment, and the connections to it that bear the claim.
  struct Side {
    std::unique_ptr<RedisClient> servers;
    ClaimHolders holders;
  };

  Status WatchSources();
  Status Identify(Side& side);
  Status Announce(Side& side);
  Status Record();

  net::Loop& loop_;
  Journal& journal_;
  const Endpoints& endpoints_;
  Rivals& rivals_;
  std::vector<Side> sources_{endpoints_.sources.size()};
  Side target_;
  bool listed_ = false;
  std::set<std::string> refusing_;  // Servers that forbid CLIENT SETNAME.
};

}  // namespace keyferry::migrate

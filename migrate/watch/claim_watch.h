// Keeps our claim on the masters of both sides, and looks for rivals that have come since.
#pragma once

#include <memory>
#include <set>
#include <vector>

#include "migrate/replay/shared.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class ClaimWatch {
 public:
  ClaimWatch(net::Loop& loop, Shared& shared) : loop_(loop), shared_(shared) {}

  // kFailed only for a rival that we must give way to.
  Status Poll();

 private:
  // A deployment, and the connections to it that bear the claim.
  struct Side {
    std::unique_ptr<Servers> servers;
    ClaimHolders holders;
  };

  Status WatchSources();
  Status Identify(Side& side);
  Status Announce(Side& side);
  Status Record();

  net::Loop& loop_;
  Shared& shared_;
  std::vector<Side> sources_{shared_.sources.size()};
  Side target_;
  bool listed_ = false;
  std::set<std::string> refusing_;  // Servers that forbid CLIENT SETNAME.
};

}  // namespace keyferry::migrate

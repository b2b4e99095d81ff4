// Sorts the keys that only the target has into ours, which are checked, and others', which are
// left.
#pragma once

#include <set>
#include <string>

#include "migrate/apply/shards.h"
#include "migrate/reconcile/checker.h"

namespace keyferry::migrate {

class StraySorter {
 public:
  StraySorter(net::Loop& loop, const Journal& journal, Shards& shards, Checker& checker,
              Ownership::Cause cause)
      : loop_(loop), journal_(journal), shards_(shards), checker_(checker), cause_(cause) {}

  // The database is the source's. Some keys are kept back until Finish.
  Status Add(KeyList strays);
  Status Finish();

  [[nodiscard]] uint64_t others() const { return others_; }

 private:
  Status Check(size_t source, Db db, std::span<const std::string> keys);

  net::Loop& loop_;
  const Journal& journal_;
  Shards& shards_;
  Checker& checker_;
  Ownership::Cause cause_;
  std::set<std::string> by_name_;
  uint64_t others_ = 0;
};

}  // namespace keyferry::migrate

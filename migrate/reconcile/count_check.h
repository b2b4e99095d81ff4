// Compares the key counts of both sides now and then, so that keys which went missing from the
// target, or which two sources share, end the claim to be in sync.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/reconcile/key_counts.h"

namespace keyferry::migrate {

struct CountCheckResult {
  std::optional<DbCounts> keys;
  SteadyTime counted;
  uint64_t surplus = 0;
  std::string uncounted = "they have not been counted yet";  // Why the counts were not compared.
};

// Belongs to its loop's thread.
class CountCheck {
 public:
  CountCheck(net::Loop& loop, Journal& journal, const Endpoints& endpoints, Shards& shards,
             Guarded<CountCheckResult>& facts)
      : loop_(loop), journal_(journal), endpoints_(endpoints), shards_(shards), facts_(facts) {}

  // An error means that nothing was learnt.
  Status Poll();

 private:
  Status Compare();
  Result<KeyCounts> Count();
  Result<DbCounts> CountRoughly();
  Status Investigate();

  net::Loop& loop_;
  Journal& journal_;
  const Endpoints& endpoints_;
  Shards& shards_;
  Guarded<CountCheckResult>& facts_;
  std::unique_ptr<RedisClient> target_;
  bool investigated_ = false;
  std::string clashes_;
};

std::string DescribeClashes(const std::vector<std::string>& clashes);

}  // namespace keyferry::migrate

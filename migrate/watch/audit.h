// Compares the key counts of both sides now and then, so that keys which went missing from the
// target, or which two sources share, end the claim to be in sync.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "migrate/shards/census.h"

namespace keyferry::migrate {

struct AuditFacts {
  std::optional<KeyCounts> keys;
  SteadyTime counted;
  uint64_t surplus = 0;
  std::string uncounted = "they have not been counted yet";  // Why the counts were not compared.
};

// Belongs to its loop's thread.
class Audit {
 public:
  Audit(net::Loop& loop, Shared& shared, Shards& shards, Guarded<AuditFacts>& facts)
      : loop_(loop), shared_(shared), shards_(shards), facts_(facts) {}

  // An error means that nothing was learnt.
  Status Poll();

 private:
  Status Compare();
  Result<Census> Count();
  Status Investigate();

  net::Loop& loop_;
  Shared& shared_;
  Shards& shards_;
  Guarded<AuditFacts>& facts_;
  std::unique_ptr<Servers> target_;
  bool investigated_ = false;
  std::string clashes_;
};

std::string DescribeClashes(const std::vector<std::string>& clashes);

}  // namespace keyferry::migrate

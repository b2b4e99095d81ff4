// Keeps the shards in step with the sources: failovers, slots that move, shards that come and go.
#pragma once

#include <memory>
#include <vector>

#include "config/options.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/shards.h"

namespace keyferry::migrate {

// Belongs to its loop's thread.
class SourceWatch {
 public:
  SourceWatch(net::Loop& loop, const config::Options& options, Journal& journal,
              const Endpoints& endpoints, Shards& shards)
      : loop_(loop),
        options_(options),
        journal_(journal),
        endpoints_(endpoints),
        shards_(shards),
        clusters_(endpoints.sources.size()) {}

  Status Poll();
  // Records the source's shards, and opens those that are new.
  Status Adopt(size_t source, const Topology& topology);

 private:
  Status PollCluster(size_t source);
  Status FollowSentinel(size_t source);
  void Place(Shard& shard, const ShardLayout& layout) const;

  net::Loop& loop_;
  const config::Options& options_;
  Journal& journal_;
  const Endpoints& endpoints_;
  Shards& shards_;
  std::vector<std::unique_ptr<RedisClient>> clusters_;
};

// For each of `layouts`, the record of that source which it continues, if any: the one with the
// same master, or else the one with most of its slots, as after a failover.
std::vector<std::optional<size_t>> MatchShards(const std::vector<ShardRecord>& records,
                                               size_t source,
                                               const std::vector<ShardLayout>& layouts);

// The addresses of a cluster's nodes, sorted; none for a lone server.
std::vector<std::string> NodesOf(const Topology& topology);

}  // namespace keyferry::migrate

// Works out the state and the lag from what the shards and the watches have published.
#pragma once

#include <map>

#include "migrate/outcome/report.h"
#include "migrate/watch/watches.h"

namespace keyferry::migrate {

// Safe from any thread.
class Reporter {
 public:
  Reporter(Shared& shared, Shards& shards, Watches& watches)
      : shared_(shared), shards_(shards), watches_(watches) {}

  // Of a sidecar that is starting or running.
  [[nodiscard]] Report Make() const;
  // Called about once a second, to learn how fast each lag shrinks.
  void Sample();

 private:
  struct Trend {
    SteadyTime at;
    int64_t lag_bytes = 0;
    double bytes_per_second = 0;  // By which the lag shrinks.
  };

  [[nodiscard]] ShardReport Describe(Shard& shard) const;
  [[nodiscard]] State Judge(const link::FeedStatus& feed, const std::optional<Progress>& progress,
                            const ShardReport& report) const;
  void AddTargetFacts(Report& report) const;

  Shared& shared_;
  Shards& shards_;
  Watches& watches_;
  mutable Guarded<std::map<size_t, Trend>> trends_;
};

}  // namespace keyferry::migrate

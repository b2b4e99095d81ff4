// Works out the state and the lag from what the shards and the watches have published.
#pragma once

#include <map>

#include "config/options.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/endpoints.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/throttle.h"
#include "migrate/reconcile/watch/watches.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

// Safe from any thread.
class Reporter {
 public:
  Reporter(const config::Options& options, const Journal& journal, const Endpoints& endpoints,
           const Rivals& rivals, const Throttle& throttle, Shards& shards, Watches& watches)
      : options_(options),
        journal_(journal),
        endpoints_(endpoints),
        rivals_(rivals),
        throttle_(throttle),
        shards_(shards),
        watches_(watches) {}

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

  const config::Options& options_;
  const Journal& journal_;
  const Endpoints& endpoints_;
  const Rivals& rivals_;
  const Throttle& throttle_;
  Shards& shards_;
  Watches& watches_;
  mutable Guarded<std::map<size_t, Trend>> trends_;
};

}  // namespace keyferry::migrate

// Notices what happens to the target behind the replay's back: its clock, restarts and failovers,
// slots that move, flushes and evictions.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "migrate/shards/shards.h"

namespace keyferry::migrate {

struct TargetFacts {
  std::optional<Millis> clock_skew;  // Of the master that is furthest ahead, less our clock.
  std::string eviction_warning;
};

// Belongs to its loop's thread.
class TargetWatch {
 public:
  TargetWatch(net::Loop& loop, Shared& shared, Shards& shards, Guarded<TargetFacts>& facts)
      : loop_(loop), shared_(shared), shards_(shards), facts_(facts) {}

  // An error names a master that is out of reach or takes no writes.
  Status Poll();

 private:
  struct Sighting {
    TargetRecord record;  // With the server's own count of flushes.
    Millis lead;
    Millis skew;
    std::string eviction_warning;
  };
  using Sightings = std::map<std::string, Sighting>;

  Status Connect();
  Status Look(Node& master, const SlotSet& slots, Sightings& seen);
  Status Compare(const Sightings& seen, bool all_seen);
  bool FlushedByOthers(const std::string& identity, int64_t before, int64_t& now);
  void Publish(const Sightings& seen);

  net::Loop& loop_;
  Shared& shared_;
  Shards& shards_;
  Guarded<TargetFacts>& facts_;
  std::unique_ptr<Servers> target_;
  std::map<std::string, SteadyTime> flushes_low_since_;
};

// Empty unless the two clocks are far enough apart to matter.
std::string SkewWarning(std::optional<Millis> source_skew, std::optional<Millis> target_skew);

// What tells one life of a server's data from another.
std::string IdentityOf(const resp::Info& info);

}  // namespace keyferry::migrate

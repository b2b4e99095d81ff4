// Notices what happens to the target behind the replay's back: its clock, restarts and failovers,
// slots that move, flushes, evictions and keys that expire.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "migrate/apply/endpoints.h"
#include "migrate/apply/expiry/target_clock.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/apply/shards.h"

namespace keyferry::migrate {

struct TargetFacts {
  // The run ids of masters that we have made start a backlog, and so take a new replication id.
  std::set<std::string> given_backlogs;
  std::optional<Millis> clock_skew;  // Of the master that is furthest ahead, less our clock.
  std::string product;
  std::string eviction_warning;
  bool expiries_unjudged =
      false;  // Keys have expired there, and the shards may yet account for it.
  std::string expiry_warning;
};

// Belongs to its loop's thread.
class TargetWatch {
 public:
  TargetWatch(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
              TargetClock& target_clock, Shards& shards, Guarded<TargetFacts>& facts)
      : loop_(loop),
        journal_(journal),
        endpoints_(endpoints),
        target_clock_(target_clock),
        shards_(shards),
        facts_(facts) {}

  // An error names a master that is out of reach or takes no writes.
  Status Poll();

 private:
  struct Sighting {
    TargetRecord record;  // With the server's own count of flushes.
    Millis lead;
    Millis skew;
    std::string eviction_warning;
    std::map<Db, uint64_t> key_counts;
    std::string product;
  };
  using Sightings = std::map<std::string, Sighting>;

  // Counts of expired keys by master, and when they were read.
  struct Expiries {
    std::map<std::string, int64_t> counts;
    SteadyTime read;
  };
  enum class Flush { kOfOthersKeys, kUnknown, kOfOurs };

  [[nodiscard]] bool IsNotOursYet(const FolderRecord& record) const;
  Status LookAtAll();
  Status Connect();
  static Result<Sightings::value_type> Look(Node& master, const SlotSet& slots);
  Status Compare(const Sightings& seen, bool all_seen);
  bool FlushedByOthers(const std::string& identity, int64_t before, int64_t& now);
  [[nodiscard]] Flush JudgeFlush(const std::string& identity, const Sighting& now,
                                 int64_t flushes) const;
  Status JudgeExpiries(const Sightings& seen, const FolderRecord& old,
                       std::map<std::string, TargetRecord>& masters);
  Status DistrustExpiries(int64_t count);
  void Publish(const Sightings& seen);

  net::Loop& loop_;
  Journal& journal_;
  const Endpoints& endpoints_;
  TargetClock& target_clock_;
  Shards& shards_;
  Guarded<TargetFacts>& facts_;
  std::unique_ptr<RedisClient> target_;
  std::map<std::string, SteadyTime> flushes_low_since_;
  Sightings last_seen_;
  std::optional<Expiries> unjudged_;
  SteadyTime expiries_judged_ = SteadyTime() + Millis(1);  // Up to then.
  std::deque<SteadyTime> expiry_sweeps_;
};

// What tells one life of a server's data from another.
std::string IdentityOf(const resp::Info& info);

}  // namespace keyferry::migrate

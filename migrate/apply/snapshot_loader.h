// Loads the AOF's base into the target while it may still be arriving.
#pragma once

#include <functional>

#include "core/keys/write_pipeline.h"
#include "core/rdb/reader.h"
#include "migrate/apply/applier.h"
#include "migrate/apply/record_writer.h"
#include "migrate/apply/target_writer.h"
#include "migrate/apply/throttle.h"
#include "migrate/translate/script_cache.h"

namespace keyferry::migrate {

class SnapshotLoader {
 public:
  struct Chores {
    // Asked often. When it says so, `run` is called with nothing in flight. It is called too
    // when the rate limit has been reached, and waits that out.
    std::function<bool()> due;
    std::function<Status()> run;
  };

  SnapshotLoader(ShardState& shard, TargetWriter& target, KeyWriter& writer, ScriptCache& scripts,
                 Throttle& throttle);

  // Goes on from the checkpoint, and saves later ones. Writing a key again does no harm.
  Status Load(Checkpoint checkpoint, const Chores& chores);

 private:
  Result<bool> Admit(const rdb::Record& record);
  Status Flush();

  ShardState& shard_;
  RedisClient& target_;
  Applier& applier_;
  Throttle& throttle_;
  bool in_cluster_;
  RecordWriter records_;
};

// Reads the base to its end, as it arrives, and fails on the first thing in it that the target
// cannot take. Nothing is written.
Status RehearseSnapshot(ShardState& shard, RedisClient& target, const Capabilities& capabilities,
                        const aof::View& view);

}  // namespace keyferry::migrate

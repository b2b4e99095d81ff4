// Loads the AOF's base into the target while it may still be arriving.
#pragma once

#include <functional>

#include "migrate/keys/writes.h"
#include "migrate/replay/applier.h"
#include "migrate/replay/record_writer.h"
#include "migrate/replay/scripts.h"
#include "migrate/replay/slot_moves.h"
#include "proxy/rdb/reader.h"

namespace keyferry::migrate {

class SnapshotLoader {
 public:
  struct Chores {
    // Asked often. When it says so, `run` is called with nothing in flight. It is called too
    // when the rate limit has been reached, and waits that out.
    std::function<bool()> due;
    std::function<Status()> run;
  };

  SnapshotLoader(ShardState& shard, Servers& target, const Abilities& abilities, Applier& applier,
                 KeyWriter& writer, Scripts& scripts);

  // Goes on from the checkpoint, and saves later ones. Writing a key again does no harm.
  Status Load(Checkpoint checkpoint, const Chores& chores);

 private:
  Result<bool> Admit(const rdb::Record& record);
  Status Flush();

  ShardState& shard_;
  Servers& target_;
  Applier& applier_;
  SlotMoves moves_;
  RecordWriter records_;
};

// Reads the base to its end, as it arrives, and fails on the first thing in it that the target
// cannot take. Nothing is written.
Status RehearseSnapshot(ShardState& shard, Servers& target, const Abilities& abilities,
                        const aof::View& view);

}  // namespace keyferry::migrate

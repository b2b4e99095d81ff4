// Loads the AOF's base into the target while it may still be arriving.
#pragma once

#include <functional>

#include "migrate/keys/writes.h"
#include "migrate/replay/applier.h"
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
  Status LoadRecord(const rdb::Record& record, rdb::Value& value);
  Status LoadKey(const rdb::Record& record, rdb::Value& value);
  Status Flush();

  ShardState& shard_;
  Servers& target_;
  const Abilities& abilities_;
  Applier& applier_;
  KeyWriter& writer_;
  Scripts& scripts_;
  SlotMoves moves_;
  Writes writes_;
  std::optional<Db> db_;
};

}  // namespace keyferry::migrate

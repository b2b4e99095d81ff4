// What other threads can ask of a shard's replay. Each request has the fields that it fills in
// last.
#pragma once

#include <map>
#include <variant>

#include "core/keys/key_compare.h"
#include "migrate/report/cutover_outcome.h"

namespace keyferry::migrate {

// Replays up to the source's present offset, and gives the source's key counts there.
struct CountKeysRequest {
  enum class Then { kNothing, kHoldDeadlines, kRepairAll };
  Then then = Then::kNothing;
  SteadyTime give_up;  // On repairs.

  std::map<Db, uint64_t> counts;
  StreamPoint reached;
  std::optional<Db> checkpoint_db;  // The target's, if the checkpoint is a key there.
  bool exact = true;                // A scan's counts are exact only while nothing changes.
  bool in_doubt = false;
};

// Looks for harmless reasons why the target has fewer keys than were counted.
struct ExplainShortfallRequest {
  std::map<Db, uint64_t> counts;

  std::map<Db, uint64_t> bookkeeping;  // Keys on the source of a migration into that.
  bool overdue = false;                // Keys may have expired on the target since.
};

// Compares keys with the target at the offset where the source had them.
struct CheckKeysRequest {
  struct Found {
    Db db;
    std::string key;
    Mismatch mismatch;
  };

  std::vector<KeyList> lists;
  KeyReader::Parts parts = KeyReader::Parts::kValueAndDeadline;
  bool large = false;  // They are too large to DUMP, and may take minutes.
  bool repair = false;
  bool reindex = false;  // The journal may know nothing of these keys' deadlines.

  // Also after an error. A key that was in doubt is simply repaired.
  std::vector<Found> mismatches;
};

// Loads the source's function libraries into masters of the target that are new, or have lost them.
struct CopyFunctionsRequest {};

// Has the source delete the keys that are still held past their deadline.
struct ReviewHeldRequest {};

// Copies how many entries the consumer groups of these streams have read.
struct CopyEntriesReadRequest {
  std::vector<KeyList> streams;
};

struct ReleaseDeadlinesRequest {
  ReleaseCounts counts;
};

// Takes the bookkeeping off the target, and ends the replay for good.
struct FinishRequest {};

using ShardRequest =
    std::variant<CountKeysRequest*, ExplainShortfallRequest*, CheckKeysRequest*,
                 CopyFunctionsRequest*, ReviewHeldRequest*, CopyEntriesReadRequest*,
                 ReleaseDeadlinesRequest*, FinishRequest*>;

}  // namespace keyferry::migrate

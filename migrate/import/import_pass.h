// One pass over the input. A load makes two: a rehearsal, which finds what the target cannot take
// and writes nothing, and then the real one.
#pragma once

#include <set>
#include <string>

#include "core/keys/key_writer.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/command_catalog.h"
#include "migrate/apply/throttle.h"
#include "migrate/import/input_files.h"
#include "migrate/translate/script_cache.h"

namespace keyferry::migrate::import {

// What both passes work with.
struct Import {
  const config::Options& options;
  const Selection& selection;
  Rivals& rivals;
  Throttle& throttle;
  const InputFiles& input;
  RedisClient& target;
  const Capabilities& capabilities;
  CommandCatalog& catalog;
  bool owns_target;  // Whether all that the target will hold is from this input.
};

struct Tally {
  uint64_t keys = 0;
  uint64_t commands = 0;
  uint64_t filtered = 0;  // Commands.
  uint64_t skipped = 0;
  uint64_t expired = 0;  // Keys and hash fields.
  uint64_t held = 0;
  uint64_t names = 0;  // Of carried keys, as often as they come.
  uint64_t relative_expiries = 0;
  uint64_t timed_scripts = 0;
};

class ImportPass final : public Import, public DeadlinePolicy {
 public:
  enum class Kind { kRehearsal, kReal };

  // `now` is by the target's clock.
  ImportPass(const Import& load, Kind kind, WallTime now);

  [[nodiscard]] bool rehearsal() const { return kind_ == Kind::kRehearsal; }
  [[nodiscard]] WallTime now() const { return now_; }
  // Whether there are commands, which must find each key as the server that wrote them did.
  [[nodiscard]] bool holds_keys() const { return holds_keys_; }

  Result<Deadline> Place(const Expiring& what, Deadline real) override;
  [[nodiscard]] HoldRule hold_rule() const;
  // An error if the target lacks that database.
  Status UseDb(Db db);
  // Tells the names that large values are built under from any other writer's.
  [[nodiscard]] const std::string& owner() const { return owner_; }
  // An error, unless --skip-unsupported lets it be left out.
  Status Skip(const std::string& what);

  KeyWriter writer;
  ScriptCache scripts;
  Tally tally;
  std::set<std::string> libraries;  // That have been loaded.
  std::set<Db> dbs;                 // The source's that are carried.
  // Names that large values were built under, each with the target's database.
  std::set<std::pair<Db, std::string>> scratch_keys;

 private:
  Kind kind_;
  WallTime now_;
  bool holds_keys_;
  std::string owner_;
};

// Whether there is more to the input than snapshots.
bool HasCommands(const InputFiles& input);

}  // namespace keyferry::migrate::import

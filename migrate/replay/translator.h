// Turns the source's commands into the target's. What the target cannot run as it stands (keys in
// several slots, some keys filtered out, a newer command) has its keys put in doubt instead, and
// they are then read from the source.
#pragma once

#include <vector>

#include "migrate/replay/command_catalog.h"
#include "migrate/replay/expiry_commands.h"
#include "migrate/replay/keyless_commands.h"
#include "migrate/replay/scripts.h"

namespace keyferry::migrate {

class Translator {
 public:
  Translator(net::Loop& loop, ShardState& shard, const Abilities& target, KeyWriter& writer);

  // Adds the entry to the batch, unless it gives a wipe for the caller to make.
  Result<std::optional<Wipe>> Translate(const aof::Entry& entry, Batch& batch);

  CommandCatalog& catalog() { return catalog_; }
  Scripts& scripts() { return scripts_; }

 private:
  Status TranslateKeyed(const resp::CommandSpec& spec, const aof::Entry& entry, Batch& batch);
  Status TranslateLinked(const resp::CommandSpec& spec, const aof::Entry& entry, Batch& batch);
  void LeaveOutByType(const resp::CommandSpec& spec, const aof::Entry& entry, Batch& batch);
  void TranslateEach(const resp::CommandSpec& spec, const aof::Entry& entry, Batch& batch);
  void AppendLinked(const resp::CommandSpec& spec, const aof::Entry& entry, Db destination,
                    Batch& batch);
  bool ScriptUsesTime(resp::Role role, const aof::Entry& entry, Batch& batch);
  [[nodiscard]] bool CanRun(const resp::CommandSpec& spec, const aof::Entry& entry) const;
  // Whether the target takes the command's keys in one command.
  [[nodiscard]] bool KeysGoTogether() const;
  // Whether the key is carried; if so, also notes whether the target had it before us.
  Result<bool> Admit(Db db, std::string_view key, Batch& batch);

  ShardState& shard_;
  const Selection& selection_;
  const Abilities& target_;
  CommandCatalog catalog_;
  ExpiryCommands expiry_;
  Scripts scripts_;
  std::vector<std::string_view> keys_;
  std::vector<bool> admitted_;
  std::vector<std::string_view> args_;
};

}  // namespace keyferry::migrate

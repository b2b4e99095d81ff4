// Turns the source's commands into the target's. What the target cannot run as it stands (keys in
// several slots, some keys filtered out, a newer command) has its keys put in doubt instead, and
// they are then read from the source.
#pragma once

#include "migrate/replay/expiry_commands.h"
#include "migrate/replay/keyless_commands.h"
#include "migrate/replay/plain_forms.h"
#include "migrate/replay/scripts.h"
#include "migrate/replay/slot_moves.h"
#include "migrate/replay/source_command.h"

namespace keyferry::migrate {

class Translator {
 public:
  Translator(net::Loop& loop, ShardState& shard, const Abilities& target, KeyWriter& writer);

  // Adds the entry to the batch, unless it gives a wipe for the caller to make.
  Result<std::optional<Wipe>> Translate(const aof::Entry& entry, Batch& batch);

  CommandCatalog& catalog() { return catalog_; }
  Scripts& scripts() { return scripts_; }

 private:
  // These are about `command_`.
  Status Refuse();
  Status TranslateKeyed(Batch& batch);
  Status TranslateLinked(Batch& batch);
  void LeaveOutByType(Batch& batch);
  Scripts::Facts ReadScript(Batch& batch);
  // Whether others use the target, having looked again if none were known to.
  Result<bool> TargetIsShared();
  Status NoteStreamsRead();
  [[nodiscard]] bool CanRun() const;
  bool CopyMayDropFields();
  // Whether the command may be run on the key.
  Result<bool> Admit(Db db, std::string_view key, Batch& batch);

  net::Loop& loop_;
  ShardState& shard_;
  const Selection& selection_;
  const Abilities& target_;
  CommandCatalog catalog_;
  SourceCommand command_;
  PlainForms plain_;
  SlotMoves moves_;
  ExpiryCommands expiry_;
  Scripts scripts_;
  std::optional<bool> copy_may_drop_fields_;
  bool groups_noted_ = false;
  SteadyTime looked_for_neighbours_;
};

}  // namespace keyferry::migrate

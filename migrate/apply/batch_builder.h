// Takes the stream through the translator: finds out what that needs to know, and records its
// effects in the journal.
#pragma once

#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/command_catalog.h"
#include "migrate/apply/shard_state.h"
#include "migrate/translate/translator.h"

namespace keyferry::migrate {

class BatchBuilder {
 public:
  BatchBuilder(net::Loop& loop, ShardState& shard, const Capabilities& target,
               const Endpoints& endpoints, Rivals& rivals);

  // Adds the entry to the batch, unless it gives a wipe for the caller to make.
  Result<std::optional<effect::Wipe>> Add(const aof::Entry& entry, Batch& batch);

  CommandCatalog& catalog() { return catalog_; }
  ScriptCache& scripts() { return scripts_; }

 private:
  // Brings the parts of `now_` up to date that `command_` depends on.
  Status FindCircumstances();
  Status LookForNeighbours();
  [[nodiscard]] std::set<std::string> LibrariesOnlyOurs() const;
  bool CopyDropsFields();

  Status Record(const effect::UsesDb& uses, Batch&) { return shard_.UseDb(uses.db); }
  Status Record(const effect::SetsDeadline& sets, Batch&);
  Status Record(const effect::MovesDeadlines& moves, Batch&);
  Status Record(const effect::RunsTimedScript&, Batch&);
  Status Record(const effect::MovesGroups& moves, Batch&);
  Status Record(const effect::NeedsSweep& sweep, Batch&);
  Status Record(const effect::SwapsDbs& swap, Batch& batch);
  Status Record(const effect::LoadsLibrary& loads, Batch&) {
    return shard_.NoteLibrary(loads.name);
  }
  Status Record(const effect::BuildsAside& aside, Batch&) {
    return shard_.NoteScratchKey(aside.db, aside.name);
  }
  Status Record(const effect::Unsupported& refused, Batch&) { return shard_.Skip(refused.what); }
  Status Record(const effect::Wipe& wipe, Batch&);

  net::Loop& loop_;
  ShardState& shard_;
  const Capabilities& target_;
  const Endpoints& endpoints_;
  Rivals& rivals_;
  CommandCatalog catalog_;
  ScriptCache scripts_;
  SourceCommand command_{&scripts_};
  Translator translator_;
  Circumstances now_;
  std::optional<effect::Wipe> wipe_;
  std::optional<bool> copy_drops_fields_;
  bool groups_noted_ = false;
  SteadyTime looked_for_neighbours_;
};

}  // namespace keyferry::migrate

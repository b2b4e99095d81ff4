#include "migrate/apply/batch_builder.h"

namespace keyferry::migrate {

namespace {

constexpr Millis kFlavourTimeout{500};
// A migration that has come since cannot have written anything yet.
constexpr Millis kLookGoodFor{2};

}  // namespace

BatchBuilder::BatchBuilder(net::Loop& loop, ShardState& shard, const Capabilities& target,
                           const Endpoints& endpoints, Rivals& rivals)
    : loop_(loop),
      shard_(shard),
      target_(target),
      endpoints_(endpoints),
      rivals_(rivals),
      catalog_(loop, endpoints),
      translator_(Origin::kStream, shard.journal.selection, target, scripts_, shard.name()),
      now_{.slots = shard.in_cluster() ? &shard.slots : nullptr} {}

Result<std::optional<effect::Wipe>> BatchBuilder::Add(const aof::Entry& entry, Batch& batch) {
  wipe_.reset();
  if (entry.args.empty()) return wipe_;
  KF_TRY(catalog_.Read(entry, command_));
  if (target_.cluster && now_.slots == nullptr)
    shard_.crossings.Note(command_, shard_.journal.selection);
  KF_TRY(FindCircumstances());
  KF_ASSIGN(const auto effects, translator_.Translate(command_, now_, batch));
  for (const Effect& effect : effects)
    KF_TRY(std::visit([&](const auto& each) { return Record(each, batch); }, effect));
  return wipe_;
}

Status BatchBuilder::FindCircumstances() {
  const Selection& selection = shard_.journal.selection;
  const Ownership& ownership = shard_.journal.ownership;
  now_.hold = shard_.deadlines.rule();
  now_.after_switch = shard_.journal.ownership.inherited;
  if (ownership.foreign_keys) {
    now_.foreign_keys.clear();
    for (size_t i = 0; i < command_.keys().size(); ++i) {
      const std::string_view key = command_.keys()[i];
      if (!selection.TargetDb(command_.DbOf(i)) || !selection.Includes(key)) continue;
      KF_ASSIGN(const bool foreign, ownership.IsForeign(selection.Mapped(command_.DbOf(i)), key));
      if (foreign) now_.foreign_keys.emplace(command_.DbOf(i), key);
    }
  }
  if (command_.reach_unknown() || (command_.strays() && selection.whole()) ||
      command_.is_of_whole_dbs()) {
    KF_TRY(LookForNeighbours());
    now_.shared = ownership.shared();
    now_.owns_databases = ownership.OwnsDatabases();
    now_.databases = ownership.databases();
  }
  now_.in_doubt = false;
  if (target_.cluster && shard_.doubts.any_of_value() &&
      (command_.transfers() || command_.moves_element())) {
    for (const std::string_view key : command_.keys())
      now_.in_doubt |= shard_.doubts.Find(command_.entry().db, key) > Doubt::kDeadline;
  }
  if (command_.role() == resp::Role::kFunction) now_.libraries = LibrariesOnlyOurs();
  if (command_.role() == resp::Role::kCopy) now_.copy_drops_fields = CopyDropsFields();
  if (command_.role() == resp::Role::kPublish) now_.carries_messages = rivals_.carries_messages();
  return {};
}

Status BatchBuilder::LookForNeighbours() {
  if (shard_.journal.ownership.shared() || Since(looked_for_neighbours_) <= kLookGoodFor) return {};
  KF_ASSIGN(RedisClient * target, catalog_.Target());
  KF_TRY(rivals_.LookAtTarget(*target, Rivals::Standing::kRunning));
  looked_for_neighbours_ = SteadyNow();
  return {};
}

// Those that this shard has loaded, and no other source has too.
std::set<std::string> BatchBuilder::LibrariesOnlyOurs() const {
  return shard_.journal.folder.Get([&](const FolderRecord& folder) {
    const ShardRecord& ours = folder.shards[shard_.index];
    std::set<std::string> names = ours.libraries;
    for (const ShardRecord& other : folder.shards) {
      if (other.source == ours.source) continue;
      for (const std::string& name : other.libraries) names.erase(name);
    }
    return names;
  });
}

// A source that does not answer is taken to do so.
bool BatchBuilder::CopyDropsFields() {
  if (!HasFieldDeadlines(target_.version)) return false;
  if (!copy_drops_fields_) {
    const auto source = endpoints_.ConnectSource(loop_, shard_.record().source, kFlavourTimeout);
    copy_drops_fields_ =
        !source.ok() || ((*source)->info().valkey() && HasFieldDeadlines((*source)->version()));
  }
  return *copy_drops_fields_;
}

Status BatchBuilder::Record(const effect::SetsDeadline& sets, Batch&) {
  const Expiring what{sets.db, sets.key, sets.field};
  return sets.held ? shard_.deadlines.NoteHeld(what, sets.real)
                   : shard_.deadlines.NoteReal(what, sets.real);
}

Status BatchBuilder::Record(const effect::MovesDeadlines& moves, Batch&) {
  return shard_.deadlines.empty() ? Status() : shard_.deadlines.NoteRenamed(moves.db, moves.key);
}

Status BatchBuilder::Record(const effect::RunsTimedScript&, Batch&) {
  shard_.deadlines.NoteLate();
  return {};
}

Status BatchBuilder::Record(const effect::MovesGroups& moves, Batch&) {
  shard_.streams_read.With([&](auto& streams) {
    if (streams) (*streams)[moves.db].insert(moves.key);
  });
  if (!moves.by_reading || groups_noted_) return {};
  KF_TRY(shard_.journal.folder.Update([](FolderRecord& r) { r.has_consumer_groups = true; }));
  groups_noted_ = true;
  return {};
}

Status BatchBuilder::Record(const effect::NeedsSweep& sweep, Batch&) {
  SlotSet slots;
  for (const Slot slot : sweep.slots) slots.set(Index(slot));
  return shard_.journal.pending_sweep.Add(slots, sweep.why);
}

Status BatchBuilder::Record(const effect::SwapsDbs& swap, Batch& batch) {
  // The journal knows keys by the database that they were in.
  const bool surely = !swap.on_target || !shard_.deadlines.empty() || !batch.notes().empty() ||
                      shard_.journal.pending_sweep.any();
  (surely ? batch.sweep_reason : batch.sweep_if_in_doubt) = "the source has swapped two databases";
  return shard_.journal.folder.Update([&](FolderRecord& record) {
    record.swapped_dbs.insert({swap.a, swap.b});
  });
}

Status BatchBuilder::Record(const effect::Wipe& wipe, Batch&) {
  wipe_ = wipe;
  return {};
}

}  // namespace keyferry::migrate

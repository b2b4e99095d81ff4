#include "migrate/replay/slot_moves.h"

#include "migrate/replay/plain_forms.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {

std::optional<SlotSet> SlotsEmptiedBy(resp::Args args) {
  // Valkey tells its replicas of each step of either kind of migration.
  if (EqualsIgnoreCase(args[1], "syncslots") || EqualsIgnoreCase(args[1], "setslot"))
    return SlotSet();
  if (EqualsIgnoreCase(args[1], "flushslot") && args.size() > 2) return ParseSlots(args[2]);
  // TRIMSLOTS RANGES count first last...
  if (!EqualsIgnoreCase(args[1], "ranges") || args.size() % 2 == 0) return std::nullopt;
  SlotSet slots;
  for (size_t i = 3; i < args.size(); i += 2) {
    const auto range = ParseSlots(fmt::format("{}-{}", args[i], args[i + 1]));
    if (!range) return std::nullopt;
    slots |= *range;
  }
  return slots;
}

SlotMoves::SlotMoves(ShardState& shard)
    : shard_(shard), clustered_(shard.shared.folder.Get([&](const FolderRecord& folder) {
        return !folder.sources[folder.shards[shard.index].source].nodes.empty();
      })) {}

Result<bool> SlotMoves::LeaveToOwner(Slot slot) {
  if (shard_.slots[Index(slot)]) return false;
  KF_TRY(shard_.shared.unsettled.Add(SlotSet().set(Index(slot)), "slots have moved on the source"));
  return true;
}

Status SlotMoves::Follow(const aof::Entry& entry) {
  const std::optional<SlotSet> emptied = SlotsEmptiedBy(entry.args);
  if (!emptied) return shard_.Skip(Unreadable(entry).message());
  return shard_.shared.unsettled.Add(*emptied & shard_.shared.selection.slots(),
                                     "the source has emptied slots");
}

}  // namespace keyferry::migrate

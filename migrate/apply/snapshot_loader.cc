#include "migrate/apply/snapshot_loader.h"

#include "migrate/apply/unsupported.h"

namespace keyferry::migrate {
namespace {

constexpr uint64_t kBytesBetweenLooks = 64 << 10;
constexpr Millis kBetweenCheckpoints = std::chrono::seconds(1);
constexpr int kRoundTripsBetweenCheckpoints = 150;

}  // namespace

SnapshotLoader::SnapshotLoader(ShardState& shard, TargetWriter& target, KeyWriter& writer,
                               ScriptCache& scripts, Throttle& throttle)
    : shard_(shard),
      target_(*target.client),
      applier_(*target.applier),
      throttle_(throttle),
      in_cluster_(shard.in_cluster()),
      records_(target_, shard.journal.selection, target.capabilities, writer, scripts,
               RecordWriter::Mode::kReal,
               {"the source", [this](const rdb::Record& record) { return Admit(record); },
                [this](const std::string& what) { return shard_.Skip(what); },
                [this](std::string_view name) { return shard_.NoteLibrary(name); }}) {}

Status SnapshotLoader::Load(Checkpoint checkpoint, const Chores& chores) {
  KF_ASSIGN(auto base,
            shard_.store.OpenBase(target_.loop(), checkpoint.epoch, checkpoint.base_seq));
  rdb::Reader reader(*base);
  const uint64_t resume_at = checkpoint.position;
  // A checkpoint leaves the target idle for a few round trips, so a long link has fewer.
  const Millis between_checkpoints =
      std::max(kBetweenCheckpoints, kRoundTripsBetweenCheckpoints * Millis(target_.link_scale()));
  SteadyTime saved = SteadyNow();
  uint64_t next_look = 0;
  uint64_t paid_keys = 0;
  uint64_t paid_position = 0;
  for (uint64_t keys = 0;;) {
    KF_ASSIGN(const rdb::Record* record, reader.Next().In("the snapshot"));
    const bool ended = record->type == rdb::Record::Type::kEnd;
    const uint64_t unpaid_bytes = reader.position() - paid_position;
    if (ended || reader.position() >= next_look ||
        throttle_.IsFull(keys - paid_keys, unpaid_bytes)) {
      if (reader.position() > resume_at) throttle_.Spend(keys - paid_keys, unpaid_bytes);
      paid_keys = keys;
      paid_position = reader.position();
      next_look = reader.position() + kBytesBetweenLooks;
      shard_.progress.With([&](Progress& progress) {
        progress.loaded_bytes = reader.position();
        progress.loaded_keys = keys;
      });
      const bool save = Since(saved) >= between_checkpoints && reader.position() > resume_at;
      if (ended || save || chores.due() || throttle_.Delay() > Millis(0)) {
        KF_TRY(Flush());
        KF_TRY(chores.run());
      }
      if (ended) return {};
      if (save) {
        checkpoint.position = reader.position();
        KF_TRY(applier_.Save(checkpoint));
        saved = SteadyNow();
      }
      shard_.deadlines.Tick();
    }
    const bool is_key = record->type == rdb::Record::Type::kKey;
    keys += is_key ? 1 : 0;
    if (!is_key || reader.position() >= resume_at) KF_TRY(records_.Write(*record, reader.value()));
  }
}

Result<bool> SnapshotLoader::Admit(const rdb::Record& record) {
  // A node that imports a slot has a second copy of its keys, while the owner still serves them.
  if (const size_t slot = in_cluster_ ? Index(SlotOf(record.name)) : 0;
      in_cluster_ && !shard_.slots[slot]) {
    KF_TRY(shard_.journal.pending_sweep.Add(SlotSet().set(slot), "slots have moved on the source"));
    return false;
  }
  KF_TRY(shard_.UseDb(record.db));
  const Ownership& ownership = shard_.journal.ownership;
  if (ownership.foreign_keys) {
    KF_TRY(ownership.TakeOver(shard_.journal.selection.Mapped(record.db), record.name));
  }
  return true;
}

Status SnapshotLoader::Flush() {
  KF_TRY(records_.Flush());
  return shard_.FlushJournal();
}

Status RehearseSnapshot(ShardState& shard, RedisClient& target, const Capabilities& capabilities,
                        const aof::View& view) {
  uint64_t skipped = 0;
  const KeyWriter::Skip skip = [&](const std::string& what) {
    return SkipUnsupported(shard.skips_unsupported, what, skipped, SkipLog::kNone);
  };
  RealDeadlines deadlines;
  KeyWriter writer(capabilities, deadlines, {}, skip);
  ScriptCache scripts;
  RecordWriter records(target, shard.journal.selection, capabilities, writer, scripts,
                       RecordWriter::Mode::kRehearsal,
                       {"the source", [](const rdb::Record&) { return true; }, skip});
  KF_ASSIGN(auto base, shard.store.OpenBase(target.loop(), view.epoch, view.base_seq));
  rdb::Reader reader(*base);
  for (uint64_t next_look = 0;;) {
    KF_ASSIGN(const rdb::Record* record, reader.Next().In("the snapshot"));
    if (record->type == rdb::Record::Type::kEnd) return {};
    KF_TRY(records.Write(*record, reader.value()));
    if (reader.position() < next_look) continue;
    next_look = reader.position() + kBytesBetweenLooks;
    KF_TRY(target.loop().Sleep(Millis(0)));
  }
}

}  // namespace keyferry::migrate

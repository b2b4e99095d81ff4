#include "migrate/replay/snapshot_loader.h"

#include "migrate/replay/keyless_records.h"

namespace keyferry::migrate {
namespace {

constexpr uint64_t kBytesBetweenLooks = 64 << 10;
constexpr Millis kBetweenCheckpoints = std::chrono::seconds(1);
constexpr int kRoundTripsBetweenCheckpoints = 150;

}  // namespace

SnapshotLoader::SnapshotLoader(ShardState& shard, Servers& target, const Abilities& abilities,
                               Applier& applier, KeyWriter& writer, Scripts& scripts)
    : shard_(shard),
      target_(target),
      abilities_(abilities),
      applier_(applier),
      writer_(writer),
      scripts_(scripts),
      moves_(shard),
      writes_(target, shard.shared.selection) {}

Status SnapshotLoader::Load(Checkpoint checkpoint, const Chores& chores) {
  KF_ASSIGN(auto base,
            shard_.feed.store().OpenBase(target_.loop(), checkpoint.epoch, checkpoint.base_seq));
  rdb::Reader reader(*base);
  const uint64_t resume_at = checkpoint.position;
  // A checkpoint leaves the target idle for a few round trips, so a long link has fewer.
  const Millis between_checkpoints =
      std::max(kBetweenCheckpoints, kRoundTripsBetweenCheckpoints * Millis(target_.link_scale()));
  SteadyTime saved = SteadyNow();
  uint64_t next_look = 0;
  Throttle& throttle = shard_.shared.throttle;
  uint64_t paid_keys = 0;
  uint64_t paid_position = 0;
  for (uint64_t keys = 0;;) {
    KF_ASSIGN(const rdb::Record* record, reader.Next().In("the snapshot"));
    const bool ended = record->type == rdb::Record::Type::kEnd;
    const uint64_t unpaid_bytes = reader.position() - paid_position;
    if (ended || reader.position() >= next_look ||
        throttle.IsFull(keys - paid_keys, unpaid_bytes)) {
      if (reader.position() > resume_at) throttle.Spend(keys - paid_keys, unpaid_bytes);
      paid_keys = keys;
      paid_position = reader.position();
      next_look = reader.position() + kBytesBetweenLooks;
      shard_.progress.With([&](Progress& progress) {
        progress.loaded_bytes = reader.position();
        progress.loaded_keys = keys;
      });
      const bool save = Since(saved) >= between_checkpoints && reader.position() > resume_at;
      if (ended || save || chores.due() || throttle.Delay() > Millis(0)) {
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
    if (!is_key || reader.position() >= resume_at) KF_TRY(LoadRecord(*record, reader.value()));
  }
}

Status SnapshotLoader::LoadRecord(const rdb::Record& record, rdb::Value& value) {
  if (record.type == rdb::Record::Type::kKey) return LoadKey(record, value);
  const KeylessRecord keyless = TranslateRecord(record, abilities_, scripts_);
  if (!keyless.objection.empty()) return shard_.Skip("the source has " + keyless.objection);
  if (keyless.command.empty()) return {};
  KF_TRY(Flush());
  return target_.CallEverywhere(keyless.command);
}

Status SnapshotLoader::LoadKey(const rdb::Record& record, rdb::Value& value) {
  const Selection& selection = shard_.shared.selection;
  if (!selection.Includes(record.name) || !selection.IncludesType(rdb::KindName(value.kind())))
    return {};
  KF_ASSIGN(const bool left, moves_.LeaveToOwner(record.name));
  if (left) return {};
  if (db_ != record.db) {
    const auto target_db = selection.TargetDb(record.db);
    if (!target_db) return {};
    KF_TRY(abilities_.CheckDb(record.db, *target_db));
    KF_TRY(writes_.Use(record.db));
    db_ = record.db;
  }
  if (ForeignKeys* foreign = shard_.shared.foreign_keys.get()) {
    KF_TRY(foreign->Erase(selection.Mapped(record.db), record.name));
  }
  KF_ASSIGN(const bool gathered,
            record.deadline ? Result(false) : writes_.GatherString(record.name, value));
  if (!gathered) KF_TRY(writer_.Write(writes_, record.db, record.name, value, record.deadline));
  return writes_.SendIfFull();
}

Status SnapshotLoader::Flush() {
  KF_TRY(writes_.Flush());
  return shard_.FlushJournal();
}

}  // namespace keyferry::migrate

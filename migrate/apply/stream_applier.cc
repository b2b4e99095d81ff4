#include "migrate/apply/stream_applier.h"

#include <algorithm>
#include <limits>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/resp/server_error.h"
#include "migrate/apply/command_catalog.h"
#include "migrate/apply/shard_state.h"
#include "migrate/apply/wipe.h"
#include "migrate/translate/batch.h"

namespace keyferry::migrate {
namespace {

using NoteKind = Batch::NoteKind;

constexpr uint64_t kRefusalsLogged = 20;

// A refusal that comes of a moving slot, a broken connection or a script that the node has lost.
bool IsRoutine(std::string_view error) {
  return error.starts_with(kUnknownOutcome) || IsRedirection(error) ||
         error.starts_with("NOSCRIPT") || resp::ServerError(error).temporary();
}

Status RecordRefusal(ShardState& shard, CommandCatalog& catalog, const Batch& batch,
                     const Batch::Refusal& refusal) {
  const Batch::Command& command = batch.commands()[refusal.command];
  // A message that was lost changes no data.
  const bool message =
      command.reach == Batch::Reach::kAnyNode || command.reach == Batch::Reach::kChannel;
  if (message || Contains(refusal.error, "Library not found")) return {};
  const std::string_view bytes = batch.BytesOf(refusal.command);
  const std::string what = fmt::format("the target refused {} in db {}: {}", DescribeCommand(bytes),
                                       command.db, Printable(refusal.error.substr(0, 200)));
  if (command.reach != Batch::Reach::kKey) {
    KF_TRY(shard.RequestSweep(what));
    return shard.Skip(what);
  }
  if (!IsRoutine(refusal.error) &&
      shard.progress.With([](Progress& p) { return p.commands_refused++; }) < kRefusalsLogged) {
    log::Warn("{}; its keys will be read from the source instead", what);
  }
  resp::CommandScanner scanner;
  scanner.Next(bytes);
  const aof::Entry entry{.args = scanner.args(), .raw = bytes, .db = command.target_db};
  SourceCommand refused;
  KF_TRY(catalog.Read(entry, refused));
  const auto& keys = refused.keys();
  // A script may have stopped at a key that it does not name.
  if (keys.empty() || Contains(refusal.error, "non local key") ||
      Contains(refusal.error, "same slot")) {
    KF_TRY(shard.RequestSweep(what));
  }
  // An error may come of a wrong input. And it is through the input that a doubt reaches a key in
  // another database.
  const bool inputs_too = !IsRoutine(refusal.error) || refused.DbOf(keys.size() - 1) != entry.db;
  for (size_t i = 0; i < keys.size(); ++i) {
    if (inputs_too || refused.Writes(i))
      KF_TRY(shard.doubts.Add(
          command.db, keys[i], Doubt::kValue,
          IsRoutine(refusal.error) ? Suspicion::kUnknownOutcome : Suspicion::kRefused));
  }
  return {};
}

Status SpreadDoubt(ShardState& shard, const Batch& batch, std::span<const Batch::Note> inputs,
                   std::span<const Batch::Note> outputs, bool overdue) {
  std::optional<Doubt> worst;
  if (overdue) worst = Doubt::kValue;
  std::optional<SteadyTime> since;
  std::vector<const Batch::Note*> causes;
  for (const Batch::Note& input : inputs) {
    const std::string_view key = batch.KeyOf(input);
    if (shard.journal.pending_sweep.Covers(key)) worst = Doubt::kValue;
    const auto doubt = shard.doubts.Find(input.db, key);
    if (!doubt || (doubt == Doubt::kDeadline && input.kind == NoteKind::kInput)) continue;
    worst = std::max(worst, doubt);
    since = std::min(since.value_or(SteadyTime::max()), shard.doubts.SinceOf(input.db, key));
    if (doubt != Doubt::kDeadline && causes.size() < Doubts::kMostCauses) causes.push_back(&input);
  }
  if (!worst) return {};
  for (const Batch::Note& output : outputs) {
    const std::string_view key = batch.KeyOf(output);
    KF_TRY(shard.doubts.Add(output.db, key, *worst,
                            since ? Suspicion::kBuiltFromDoubt : Suspicion::kBuiltFromUnchecked,
                            since.value_or(SteadyNow())));
    for (const Batch::Note* cause : causes) {
      if (cause->db == output.db) shard.doubts.NoteCause(output.db, key, batch.KeyOf(*cause));
    }
  }
  return {};
}

Status RecordNotes(ShardState& shard, const Batch& batch) {
  // Any key may have expired on the target before the batch ran, and the index does not say which.
  const bool overdue = shard.deadlines.Overdue();
  std::span notes(batch.notes());
  const auto take = [&](NoteKind kind) {
    size_t count = 0;
    while (count < notes.size() && notes[count].kind == kind) ++count;
    return std::exchange(notes, notes.subspan(count)).first(count);
  };
  while (!notes.empty()) {
    const NoteKind kind = notes[0].kind;
    const auto run = take(kind);
    if (kind != NoteKind::kDoubt && kind != NoteKind::kEstimated) {
      KF_TRY(SpreadDoubt(shard, batch, run, take(NoteKind::kOutput), overdue));
      continue;
    }
    for (const Batch::Note& note : run) {
      const std::string_view key = batch.KeyOf(note);
      KF_TRY(kind == NoteKind::kEstimated
                 ? shard.doubts.Add(note.db, key, Doubt::kDeadline, Suspicion::kEstimate)
                 : shard.doubts.Add(note.db, key, Doubt::kValue, Suspicion::kNotReplayed));
    }
  }
  return {};
}

// On disk when it returns. Fails for a refusal that no repair can make good.
Status RecordConsequences(ShardState& shard, CommandCatalog& catalog, const Batch& batch) {
  if (!batch.sweep_reason.empty()) KF_TRY(shard.RequestSweep(batch.sweep_reason));
  if (!batch.sweep_if_in_doubt.empty() && !(shard.doubts.empty() && batch.refusals.empty())) {
    KF_TRY(shard.RequestSweep(batch.sweep_if_in_doubt));
  }
  if (!batch.sweep_if_values_in_doubt.empty() &&
      (shard.doubts.any_of_value() || !batch.refusals.empty())) {
    KF_TRY(shard.RequestSweep(batch.sweep_if_values_in_doubt));
  }
  if (batch.refusals.empty() && batch.notes().empty()) return {};
  Status fatal;
  for (const Batch::Refusal& refusal : batch.refusals) {
    const Status recorded = RecordRefusal(shard, catalog, batch, refusal);
    if (fatal.ok()) fatal = recorded;
  }
  KF_TRY(RecordNotes(shard, batch));
  KF_TRY(shard.FlushJournal());
  return fatal;
}

// A batch keeps the target from its other clients for about a millisecond.
constexpr size_t kBatchCommands = 2048;
constexpr size_t kBatchBytes = 256 << 10;
// A larger transaction is sent in several batches, and a larger command ends its batch.
constexpr uint64_t kLargestAtomicBytes = 4 << 20;
constexpr Offset kNoLimit(std::numeric_limits<int64_t>::max());

}  // namespace

StreamApplier::StreamApplier(ShardState& shard, TargetWriter& writer, BatchBuilder& builder,
                             Throttle& throttle)
    : shard_(shard),
      target_(*writer.client),
      capabilities_(writer.capabilities),
      applier_(*writer.applier),
      builder_(builder),
      throttle_(throttle),
      batches_{Batch(shard.journal.selection, capabilities_.cluster),
               Batch(shard.journal.selection, capabilities_.cluster)} {}

Status StreamApplier::Start(const Checkpoint& checkpoint) {
  epoch_ = checkpoint.epoch;
  uncertain_until_ = checkpoint.sent;
  KF_TRY(RecallUnseen(checkpoint));
  KF_ASSIGN(cursor_, shard_.store.OpenCursor({epoch_, checkpoint.applied}));
  return shard_.SetApplied(sent());
}

// The last batch may have run without its consequences having been recorded.
Status StreamApplier::RecallUnseen(const Checkpoint& checkpoint) {
  if (checkpoint.seen >= checkpoint.applied) return {};
  auto cursor = shard_.store.OpenCursor({epoch_, checkpoint.seen});
  // Files are only dropped after that has been done.
  if (cursor.status().Is(Code::kGone)) return {};
  KF_TRY(cursor);
  Batch& batch = batches_[0];
  batch.Reset(checkpoint.seen);
  shard_.deadlines.Tick();
  while ((*cursor)->offset() < checkpoint.applied) {
    KF_ASSIGN(const aof::Entry* entry, (*cursor)->Next());
    if (entry == nullptr) break;
    batch.lent.Reset(entry->raw.size() > kLargestAtomicBytes ? entry->raw : "");
    KF_TRY(builder_.Add(*entry, batch));
  }
  return RecordConsequences(shard_, builder_.catalog(), batch);
}

bool StreamApplier::HasNews() const {
  const aof::View view = shard_.store.view();
  return view.epoch != epoch_ || view.received > cursor_->offset();
}

Result<bool> StreamApplier::Advance() { return AdvanceTo(kNoLimit); }

Result<bool> StreamApplier::AdvanceTo(Offset limit) {
  KF_TRY(failure_);
  if (cursor_->offset() < uncertain_until_) limit = std::min(limit, uncertain_until_);
  Result<bool> advanced = SendNext(limit);
  failure_ = advanced.status();
  return advanced;
}

Result<bool> StreamApplier::SendNext(Offset limit) {
  Offset wipe_end;
  Batch& batch = batches_.at(turn_);
  const Offset start = cursor_->offset();
  batch.Reset(start);
  const auto wipe = Fill(batch, limit, wipe_end);
  if (!wipe.ok()) {
    // What was sent before is confirmed first, so that its doubts are not lost.
    KF_TRY(applier_.Drain(confirm_));
    return wipe.status();
  }
  if (batch.to > batch.from) KF_TRY(Submit(batch));
  if (*wipe) {
    KF_TRY(applier_.Drain(confirm_));
    KF_TRY(WipeOwnedKeys(shard_, target_, capabilities_, (*wipe)->db, wipe_end));
    Batch& past = batches_.at(turn_);
    past.Reset(batch.to);
    past.to = wipe_end;
    KF_TRY(Submit(past));
  }
  return cursor_->offset() > start;
}

// Stops before a flush that has to be made by name, and gives its end.
Result<std::optional<effect::Wipe>> StreamApplier::Fill(Batch& batch, Offset limit,
                                                        Offset& wipe_end) {
  shard_.deadlines.Tick();
  // One batch takes effect in each round trip, so over a long link they are larger.
  const size_t scale = target_.link_scale();
  const uint64_t most_bytes = capabilities_.max_request_bytes;
  const auto bytes_since = [&](Offset start) { return static_cast<uint64_t>(batch.to - start); };
  Offset boundary = batch.from;
  for (size_t count = 0; batch.to < limit && !batch.lent.lends(); ++count) {
    if (!batch.in_transaction()) boundary = batch.to;
    const bool full = batch.in_transaction()
                          ? bytes_since(boundary) >= std::min(kLargestAtomicBytes, most_bytes / 2)
                          : count >= kBatchCommands * scale ||
                                batch.bytes().size() >= kBatchBytes * scale ||
                                bytes_since(batch.from) >= most_bytes / 4 ||
                                throttle_.IsFull(batch.carried, batch.bytes().size());
    if (full) break;
    KF_ASSIGN(const aof::Entry* entry, cursor_->Next());
    if (entry == nullptr) break;
    if (entry->raw.size() > kLargestAtomicBytes) batch.lent.Reset(entry->raw);
    KF_ASSIGN(const auto wipe, builder_.Add(*entry, batch));
    if (wipe) {
      wipe_end = entry->end;
      return wipe;
    }
    batch.to = entry->end;
  }
  return std::optional<effect::Wipe>();
}

Status StreamApplier::Submit(Batch& batch) {
  KF_TRY(shard_.FlushJournal());
  if (batch.flushes > 0) {
    KF_TRY(shard_.journal.folder.Update([&](FolderRecord& r) { r.own_flushes += batch.flushes; }));
  }
  throttle_.Spend(batch.carried, batch.bytes().size());
  turn_ = 1 - turn_;
  return applier_.Submit(epoch_, batch, confirm_);
}

Status StreamApplier::Confirm(Batch& batch) {
  KF_TRY(RecordConsequences(shard_, builder_.catalog(), batch));
  shard_.progress.With([&](Progress& progress) {
    progress.commands_applied += batch.carried;
    progress.commands_filtered += batch.filtered;
    progress.client_writes += batch.client_writes;
  });
  return shard_.SetApplied(StreamPoint{epoch_, batch.to});
}

Status StreamApplier::Drain() {
  if (failure_.ok()) failure_ = applier_.Drain(confirm_);
  return failure_;
}

Status StreamApplier::RunTo(StreamPoint point, Millis timeout) {
  if (point.epoch != epoch_ || point.offset < std::max(cursor_->offset(), uncertain_until_)) {
    return Error(Code::kRetry, "the source answered from another place than the replay is at");
  }
  const SteadyTime give_up = SteadyNow() + timeout;
  while (cursor_->offset() < point.offset) {
    KF_ASSIGN(const bool advanced, AdvanceTo(point.offset));
    // The link may be waiting for space, which comes only once what was sent is confirmed.
    if (!advanced) KF_TRY(Drain());
    Status waited =
        advanced ? Status() : target_.loop().WaitUntil([&] { return HasNews(); }, Until(give_up));
    if (waited.Is(Code::kStopped)) return waited;
    if (SteadyNow() > give_up && cursor_->offset() < point.offset) {
      KF_TRY(Drain());
      return Error(Code::kRetry, "the replay is too far behind the source");
    }
  }
  KF_TRY(Drain());
  if (cursor_->offset() == point.offset) return {};
  return Error(Code::kRetry, "the source gave an offset that is inside a command");
}

}  // namespace keyferry::migrate

#include "migrate/apply/consequences.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/resp/server_error.h"

namespace keyferry::migrate {
namespace {

using NoteKind = Batch::NoteKind;

constexpr uint64_t kRefusalsLogged = 20;

bool Has(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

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
  if (message || Has(refusal.error, "Library not found")) return {};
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
  const aof::Entry entry{.args = scanner.args(), .raw = bytes};
  SourceCommand refused;
  KF_TRY(catalog.Read(entry, refused));
  const auto& keys = refused.keys();
  // A script may have stopped at a key that it does not name.
  if (keys.empty() || Has(refusal.error, "non local key") || Has(refusal.error, "same slot")) {
    KF_TRY(shard.RequestSweep(what));
  }
  for (const std::string_view key : keys) KF_TRY(shard.doubts.Add(command.db, key, Doubt::kValue));
  return {};
}

Status SpreadDoubt(ShardState& shard, const Batch& batch, std::span<const Batch::Note> linked,
                   bool overdue) {
  std::optional<Doubt> worst;
  if (overdue) worst = Doubt::kValue;
  for (const Batch::Note& note : linked) {
    const std::string_view key = batch.KeyOf(note);
    worst =
        std::max(worst, shard.journal.pending_sweep.Covers(key) ? Doubt::kValue
                                                                : shard.doubts.Find(note.db, key));
  }
  if (!worst) return {};
  SteadyTime since = SteadyNow();
  for (const Batch::Note& note : linked)
    since = std::min(since, shard.doubts.SinceOf(note.db, batch.KeyOf(note)));
  for (const Batch::Note& note : linked) {
    KF_TRY(shard.doubts.Add(note.db, batch.KeyOf(note), *worst, since));
  }
  return {};
}

Status RecordNotes(ShardState& shard, const Batch& batch) {
  // Any key may have expired on the target before the batch ran, and the index does not say which.
  const bool overdue = shard.deadlines.Overdue();
  const std::span notes(batch.notes());
  for (size_t i = 0; i < notes.size();) {
    const Batch::Note& note = notes[i];
    size_t end = i + 1;
    if (note.kind == NoteKind::kLinked) {
      while (end < notes.size() && notes[end].kind == NoteKind::kLinkedToPrevious) ++end;
      KF_TRY(SpreadDoubt(shard, batch, notes.subspan(i, end - i), overdue));
    } else {
      KF_TRY(
          shard.doubts.Add(note.db, batch.KeyOf(note),
                           note.kind == NoteKind::kEstimated ? Doubt::kDeadline : Doubt::kValue));
    }
    i = end;
  }
  return {};
}

}  // namespace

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

}  // namespace keyferry::migrate

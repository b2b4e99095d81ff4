#include "proxy/aof/writer.h"

#include "core/base/crc64.h"
#include "core/base/text.h"
#include "proxy/aof/catalog.h"
#include "proxy/aof/history.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::aof {
namespace {

constexpr int64_t kRecentMarkSpacing = 16 << 10;
constexpr size_t kMaxRecentMarks = 4096;
constexpr int64_t kLedgerMarkSpacing = 1 << 20;
constexpr size_t kMaxLedgerMarks = 64;
constexpr uint64_t kBytesBetweenProbes = 64 << 10;

Status Ended() { return {Code::kGone, "the full sync that this continues was given up"}; }

// The older they are, the fewer remain.
void AddLedgerMark(History& history, const Mark& mark) {
  std::vector<Mark>& marks = history.marks;
  const Offset last = marks.empty() ? history.segments.back().start.offset : marks.back().offset;
  if (mark.offset - last < kLedgerMarkSpacing) return;
  if (marks.size() >= kMaxLedgerMarks) {
    for (size_t i = 0; i < marks.size() / 2; ++i) marks[i] = marks[2 * i + 1];
    marks.resize(marks.size() / 2);
  }
  marks.push_back(mark);
}

void AddRecentMark(std::deque<Mark>& marks, const Mark& mark) {
  if (!marks.empty() && mark.offset - marks.back().offset < kRecentMarkSpacing) return;
  if (marks.size() == kMaxRecentMarks) marks.pop_front();
  marks.push_back(mark);
}

}  // namespace

Writer::Writer(Catalog& catalog, std::shared_ptr<io::File> last)
    : catalog_(catalog), incr_(std::move(last)) {
  catalog_.writer = this;
  if (const History* history = catalog_.Live()) written_ = committed_ = history->end();
}

Result<Epoch> Writer::BeginBase(const SnapshotOrigin& origin) {
  const std::lock_guard writing(mutex_);
  EndCurrent();
  Incoming incoming{.epoch = Epoch{RandomId() | 1}, .origin = origin};
  {
    const std::lock_guard lock(catalog_.mutex);
    incoming.base_seq = ++catalog_.ledger.last_base_seq;
    incoming.incr_seq = catalog_.ledger.last_incr_seq + 1;
  }
  auto file = catalog_.files.Open(catalog_.layout.InAof(BaseName(incoming.base_seq)),
                                  io::OpenMode::kCreate);
  if (!file.ok()) return Starve(file.status(), true);
  base_ = std::move(*file);
  const std::lock_guard lock(catalog_.mutex);
  ++catalog_.ledger.full_syncs;
  catalog_.ledger.incoming = incoming;
  catalog_.arrival = {incoming};
  catalog_.base_sums = std::make_shared<BlockChecksums>();
  catalog_.folder_unsynced = true;
  catalog_.Revise();
  return incoming.epoch;
}

Status Writer::AppendBase(std::string_view bytes) {
  const std::lock_guard writing(mutex_);
  std::unique_lock lock(catalog_.mutex);
  if (!base_ || !catalog_.arrival) return Ended();
  const uint64_t position = catalog_.arrival->written;
  lock.unlock();
  KF_TRY(FindRoom(Use::kBase, bytes.size()));
  KF_TRY(Write(*base_, position, bytes));
  lock.lock();
  if (catalog_.arrival) catalog_.arrival->written += bytes.size();
  catalog_.base_sums->Append(bytes);
  catalog_.starved = false;
  catalog_.NoteWritten(base_, bytes.size());
  lock.unlock();
  catalog_.changes.Notify();
  return {};
}

Status Writer::FinishBase(uint64_t crc) {
  const std::lock_guard writing(mutex_);
  std::unique_lock lock(catalog_.mutex);
  if (!base_ || !catalog_.arrival) return Ended();
  History history = NewHistory(catalog_.arrival->incoming, catalog_.arrival->written, crc);
  history.base.trailer = catalog_.base_sums->whole().trailer;
  lock.unlock();
  return Install(std::move(history));
}

Result<Epoch> Writer::BeginWithoutBase(const SnapshotOrigin& origin) {
  const std::lock_guard writing(mutex_);
  EndCurrent();
  std::unique_lock lock(catalog_.mutex);
  const Incoming incoming{.epoch = Epoch{RandomId() | 1},
                          .base_seq = ++catalog_.ledger.last_base_seq,
                          .incr_seq = catalog_.ledger.last_incr_seq + 1,
                          .origin = origin};
  lock.unlock();
  History history = NewHistory(incoming, 0, 0);
  history.base.dropped = true;
  KF_TRY(Install(std::move(history)));
  return incoming.epoch;
}

Status Writer::Install(History history) {
  KF_ASSIGN(incr_, CreateIncr(history.epoch, history.segments.back()));
  base_.reset();
  written_ = committed_ = history.end();
  const std::lock_guard lock(catalog_.mutex);
  Ledger& ledger = catalog_.ledger;
  if (ledger.history) catalog_.Release(*ledger.history);
  catalog_.ReleaseOrphans();
  ledger.reset.reset();
  ledger.last_incr_seq = history.segments.back().seq;
  ledger.history = std::move(history);
  ledger.incoming.reset();
  catalog_.recent.clear();
  catalog_.synced = committed_;
  catalog_.starved = false;
  catalog_.Revise();
  return {};
}

bool Writer::End(Epoch epoch) {
  const std::lock_guard writing(mutex_);
  {
    const std::lock_guard lock(catalog_.mutex);
    if (epoch == Epoch::kNone || catalog_.Snapshot().epoch != epoch) return false;
  }
  EndCurrent();
  return true;
}

void Writer::EndCurrent() {
  if (incr_ && written_.position != committed_.position) CutBack(*incr_, committed_.position);
  base_.reset();
  incr_.reset();
  rewritten_ = false;
  rotate_at_.reset();
  const std::lock_guard lock(catalog_.mutex);
  Ledger& ledger = catalog_.ledger;
  if (!ledger.incoming && catalog_.Live() == nullptr) return;
  if (ledger.incoming) {
    catalog_.Release(BaseName(ledger.incoming->base_seq), catalog_.base_sums->whole());
  }
  if (ledger.history) ledger.history->ended = true;
  ledger.incoming.reset();
  catalog_.arrival.reset();
  catalog_.Revise();
}

std::optional<Tip> Writer::tip() const {
  const std::lock_guard lock(catalog_.mutex);
  const History* history = catalog_.Live();
  if (history == nullptr) return std::nullopt;
  return Tip{history->epoch, history->source, history->end().offset, history->end().db};
}

Status Writer::ChangeId(std::string_view id) {
  const std::lock_guard writing(mutex_);
  // In the file itself, so that no crash leaves the new master's commands under the old id.
  const std::string note = NewIdNote(id);
  KF_TRY(Admit(note.size()));
  KF_TRY(Write(*incr_, written_.position, note));
  written_.position += note.size();
  written_.crc = Crc64(note, written_.crc);
  const std::lock_guard lock(catalog_.mutex);
  History& history = *catalog_.Live();
  ChangeSourceId(history, std::string(id));
  Commit(history);
  catalog_.starved = false;
  catalog_.NoteWritten(incr_, note.size());
  catalog_.Revise();
  return {};
}

Status Writer::Append(const Piece& piece, WallTime source_time) {
  const std::lock_guard writing(mutex_);
  KF_TRY(Admit(piece.bytes.size()));
  KF_TRY(Write(*incr_, written_.position, piece.bytes));
  written_ = {.offset = written_.offset + piece.source_bytes,
              .served = written_.served + piece.served_bytes,
              .position = written_.position + piece.bytes.size(),
              .db = piece.db,
              .source_time = source_time,
              .crc = Crc64(piece.bytes, written_.crc)};
  rewritten_ |= piece.rewritten;
  {
    const std::lock_guard lock(catalog_.mutex);
    catalog_.starved = false;
    catalog_.NoteWritten(incr_, piece.bytes.size());
    if (piece.in_transaction) return {};
    Commit(*catalog_.Live());
  }
  catalog_.changes.Notify();
  if (catalog_.options.aof.fsync == config::Fsync::kNo) catalog_.confirmations.Notify();
  RotateIfDue();
  return {};
}

void Writer::Commit(History& history) {
  if (std::exchange(rewritten_, false)) Diverge(history);
  committed_ = history.segments.back().end = written_;
  AddRecentMark(catalog_.recent, committed_);
  AddLedgerMark(history, committed_);
}

void Writer::Rewind() {
  const std::lock_guard writing(mutex_);
  if (incr_ && written_.position != committed_.position) CutBack(*incr_, committed_.position);
  written_ = committed_;
  rewritten_ = false;
}

void Writer::RotateAt(Offset offset) {
  const std::lock_guard writing(mutex_);
  rotate_at_ = offset;
  if (incr_ && written_.position == committed_.position) RotateIfDue();
}

void Writer::RotateIfDue() {
  const bool asked = rotate_at_ && committed_.offset >= *rotate_at_;
  if (!asked && committed_.position < RotateBytes(catalog_.options.aof)) return;
  std::unique_lock lock(catalog_.mutex);
  History& history = *catalog_.Live();
  if (history.segments.back().start.offset != committed_.offset) {
    const Segment next = NewSegment(history.epoch, catalog_.ledger.last_incr_seq + 1, committed_);
    lock.unlock();
    auto file = CreateIncr(history.epoch, next);
    if (!file.ok()) return;  // The old file serves until the next try.
    incr_ = std::move(*file);
    written_ = committed_ = next.start;
    lock.lock();
    catalog_.ledger.last_incr_seq = next.seq;
    history.segments.push_back(next);
    catalog_.Revise();
  }
  if (asked) rotate_at_.reset();
}

Result<std::shared_ptr<io::File>> Writer::CreateIncr(Epoch epoch, const Segment& segment) {
  const std::string path = catalog_.layout.InAof(IncrName(segment));
  auto opened = catalog_.files.Open(path, io::OpenMode::kCreate);
  if (!opened.ok()) return Starve(opened.status(), true);
  const std::shared_ptr<io::File> file = std::move(*opened);
  if (const Status written = Write(*file, 0, IncrHeader(epoch, segment.start)); !written.ok()) {
    catalog_.files.Remove(path).Ignore();
    return written;
  }
  const std::lock_guard lock(catalog_.mutex);
  catalog_.folder_unsynced = true;
  catalog_.NoteWritten(file, segment.start.position);
  return file;
}

Status Writer::Admit(size_t bytes) { return incr_ ? FindRoom(Use::kStream, bytes) : Ended(); }

Status Writer::FindRoom(Use use, size_t bytes) {
  unprobed_bytes_ += bytes;
  std::unique_lock lock(catalog_.mutex);
  const Status room = CheckRoom(catalog_, use, bytes);
  // A transaction may use the headroom: until it ends, its file cannot be closed and dropped.
  const bool in_transaction = use == Use::kStream && written_.position != committed_.position;
  const bool probe = unprobed_bytes_ >= kBytesBetweenProbes && !in_transaction;
  const uint64_t headroom = probe ? Headroom(catalog_) : 0;
  lock.unlock();
  if (!room.ok() || headroom == 0) return Starve(room, false);
  const auto free = catalog_.files.FreeBytes(catalog_.layout.dir());
  if (free.ok() && *free < headroom + bytes) {
    return Starve(Error(Code::kNoSpace,
                        "no space: the disk of {} is nearly full, and the replay needs the rest",
                        catalog_.layout.dir()),
                  false);
  }
  unprobed_bytes_ = 0;
  return {};
}

Status Writer::Write(io::File& file, uint64_t position, std::string_view bytes) {
  const Status written = file.WriteAt(position, bytes);
  if (!written.ok()) CutBack(file, position);
  return Starve(written, true);
}

Status Writer::Starve(Status why, bool disk_is_full) {
  if (!why.Is(Code::kNoSpace)) return why;
  const std::lock_guard lock(catalog_.mutex);
  if (disk_is_full) catalog_.disk_full = why;
  if (!std::exchange(catalog_.starved, true)) catalog_.chores.Notify();
  return why;
}

void Writer::CutBack(io::File& file, uint64_t size) {
  const Status cut = file.Truncate(size);
  if (cut.ok()) return;
  const std::lock_guard lock(catalog_.mutex);
  catalog_.failure = cut.As(Code::kFailed);
}

}  // namespace keyferry::aof

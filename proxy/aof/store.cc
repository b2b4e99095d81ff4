#include "proxy/aof/store.h"

#include <algorithm>
#include <array>

#include "core/base/crc64.h"
#include "core/base/log.h"
#include "proxy/aof/catalog.h"
#include "proxy/aof/history.h"
#include "proxy/aof/key_count.h"
#include "proxy/aof/lost_file.h"
#include "proxy/aof/recovery.h"
#include "proxy/aof/syncer.h"
#include "proxy/aof/writer.h"

namespace keyferry::aof {
namespace {

constexpr uint64_t kBlockBytes = BlockChecksums::kBlockBytes;
// The parser goes back and forth within a value.
constexpr size_t kKeptBlocks = 8;

Status BaseGone() { return {Code::kGone, "the snapshot is no longer held"}; }

// Gives bytes only out of blocks that it has checked and holds in memory.
class BaseReader final : public io::ByteSource {
 public:
  struct BaseFacts {
    Epoch epoch = Epoch::kNone;
    uint64_t seq = 0;
    std::shared_ptr<const BlockChecksums> sums;  // Null for a base from before this run.
    FileChecksum recorded;                       // Holds where `sums` is null.
  };

  BaseReader(Catalog& catalog, net::Loop& loop, BaseFacts facts, std::unique_ptr<io::File> file)
      : catalog_(catalog), loop_(loop), base_(std::move(facts)), file_(std::move(file)) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    View view;
    const auto ready = [&] {
      const std::lock_guard lock(catalog_.mutex);
      view = catalog_.Snapshot();
      return view.epoch != base_.epoch || view.base != BaseState::kReceiving ||
             view.base_bytes > position;
    };
    if (!ready()) {
      const net::Notifier::Subscription subscription(catalog_.changes, loop_);
      KF_TRY(loop_.WaitUntil(ready, net::kForever));
    }
    if (view.epoch != base_.epoch) return BaseGone();
    // A whole base stays readable through our descriptor when a rewrite replaces it.
    if (view.base == BaseState::kReceiving) {
      buffer = buffer.first(std::min<uint64_t>(buffer.size(), view.base_bytes - position));
    }
    const auto bytes = CheckedFrom(position);
    if (!bytes.ok())
      return EndIfDamaged(catalog_, base_.epoch, BaseName(base_.seq), bytes.status());
    return bytes->copy(buffer.data(), buffer.size());
  }

 private:
  struct VerifiedBlock {
    uint64_t start = 0;
    std::string bytes;
    uint64_t crc = 0;  // Of the file up to the end of `bytes`.
  };

  // Up to the end of the block, or of what has arrived.
  Result<std::string_view> CheckedFrom(uint64_t position) {
    if (!base_.sums) KF_TRY(ComputeChecksums());
    const uint64_t start = position - position % kBlockBytes;
    VerifiedBlock& block = blocks_[position / kBlockBytes % kKeptBlocks];
    if (std::exchange(block.start, start) != start) block.bytes.clear();
    if (position - start >= block.bytes.size()) KF_TRY(Fill(block));
    return std::string_view(block.bytes).substr(std::min(position - start, block.bytes.size()));
  }

  Status Fill(VerifiedBlock& block) {
    const size_t had = block.bytes.size();
    std::unique_lock lock(catalog_.mutex);
    if (had == 0) block.crc = base_.sums->UpTo(block.start).crc;
    const FileChecksum end = base_.sums->UpTo(block.start + kBlockBytes);
    lock.unlock();
    if (end.bytes <= block.start + had) return {};
    std::string bytes = std::exchange(block.bytes, {});
    bytes.resize(end.bytes - block.start);
    KF_TRY(file_->ReadExactly(block.start + had, std::span(bytes).subspan(had)));
    if (Crc64(std::string_view(bytes).substr(had), block.crc) != end.crc) return ChecksumMismatch();
    if (end.crc == 0) KF_TRY(CheckTrailer(*file_, end));
    block.bytes = std::move(bytes);
    block.crc = end.crc;
    return {};
  }

  // The ledger has only the CRC of the whole, so all is read before any of it is given.
  Status ComputeChecksums() {
    const FileChecksum& recorded = base_.recorded;
    auto sums = std::make_shared<BlockChecksums>();
    for (std::string bytes; sums->whole().bytes < recorded.bytes; sums->Append(bytes)) {
      if (loop_.stopping()) return {Code::kStopped, "stopped"};
      bytes.resize(std::min(kBlockBytes, recorded.bytes - sums->whole().bytes));
      KF_TRY(file_->ReadExactly(sums->whole().bytes, bytes));
    }
    if (sums->whole().crc != recorded.crc) return ChecksumMismatch();
    KF_TRY(CheckTrailer(*file_, recorded));
    base_.sums = sums;
    const std::lock_guard lock(catalog_.mutex);
    if (!catalog_.base_sums) catalog_.base_sums = std::move(sums);
    return {};
  }

  Catalog& catalog_;
  net::Loop& loop_;
  BaseFacts base_;
  std::unique_ptr<io::File> file_;
  std::array<VerifiedBlock, kKeptBlocks> blocks_;
};

// As Store::OpenBase.
Result<std::unique_ptr<io::ByteSource>> OpenBaseReader(Catalog& catalog, net::Loop& loop,
                                                       Epoch epoch, uint64_t base_seq) {
  std::unique_lock lock(catalog.mutex);
  const View now = catalog.Snapshot();
  BaseReader::BaseFacts facts{epoch, base_seq, catalog.base_sums};
  if (const History* history = catalog.Readable()) facts.recorded = history->base.contents();
  lock.unlock();
  const bool held = now.base == BaseState::kReceiving || now.base == BaseState::kComplete;
  if (!held || now.epoch != epoch || now.base_seq != base_seq) return BaseGone();
  auto file = catalog.files.Open(catalog.layout.InAof(BaseName(base_seq)), io::OpenMode::kRead);
  if (!file.ok()) return EndIfDamaged(catalog, epoch, BaseName(base_seq), file.status());
  return std::unique_ptr<io::ByteSource>(
      std::make_unique<BaseReader>(catalog, loop, std::move(facts), std::move(*file)));
}

}  // namespace

Store::Store() = default;

Result<std::unique_ptr<Store>> Store::Open(io::FileSystem& files, StoreOptions options) {
  auto catalog = std::make_unique<Catalog>(files, std::move(options));
  KF_ASSIGN(auto last, Recover(*catalog));
  auto writer = std::make_unique<Writer>(*catalog, std::move(last));
  auto syncer = std::make_unique<AofSyncer>(*catalog, *writer);
  Status recorded = syncer->RunRound();
  // The second try has the reserve's space.
  if (recorded.Is(Code::kNoSpace)) recorded = syncer->RunRound();
  if (catalog->saved_revision == 0) {
    return recorded.Is(Code::kNoSpace) ? recorded : recorded.As(Code::kFailed);
  }
  std::unique_ptr<Store> store(new Store());
  store->catalog_ = std::move(catalog);
  store->writer_ = std::move(writer);
  store->syncer_ = std::move(syncer);
  return store;
}

Store::~Store() {
  const Status closed = syncer_->Close();
  if (!closed.ok()) log::Warn("the AOF was not closed in good order: {}", closed.message());
}

View Store::view() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->Snapshot();
}

net::Notifier& Store::changes() { return catalog_->changes; }

Result<std::unique_ptr<io::ByteSource>> Store::OpenBase(net::Loop& loop, Epoch epoch,
                                                        uint64_t base_seq) {
  return OpenBaseReader(*catalog_, loop, epoch, base_seq);
}

Result<std::unique_ptr<Cursor>> Store::OpenCursor(StreamPoint from) {
  std::unique_ptr<Cursor> cursor(new Cursor(*catalog_, from.epoch));
  KF_TRY(cursor->Seek(from.offset));
  return cursor;
}

void Store::SetApplied(std::optional<StreamPoint> point) {
  {
    const std::lock_guard lock(catalog_->mutex);
    catalog_->ledger.applied = point;
    catalog_->applied_is_fresh = true;
  }
  catalog_->confirmations.Notify();
}

std::optional<StreamPoint> Store::applied() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->ledger.applied;
}

Result<std::vector<RetiredFile>> Store::Retired() {
  // Files leave the view at once, but move only when the ledger has let go of them.
  std::unique_lock lock(catalog_->mutex);
  const uint64_t wanted = catalog_->files_left + catalog_->leaving.size();
  const auto moved = [&] { return catalog_->files_left >= wanted; };
  catalog_->round_ended.wait(lock, [&] { return moved() || !catalog_->trouble.ok(); });
  const Status stuck = moved() ? Status() : catalog_->trouble.As(Code::kRetry);
  lock.unlock();
  KF_ASSIGN(auto retired, IntactRetiredFiles(*catalog_));
  // Discarding those that are there may be what makes room for the ledger.
  if (retired.empty()) KF_TRY(stuck);
  return retired;
}

Status Store::Discard(const RetiredFile& file) { return DiscardRetired(*catalog_, file); }

uint64_t Store::disk_bytes() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->DiskBytes();
}

std::optional<ServedView> Store::served() const {
  const std::lock_guard lock(catalog_->mutex);
  const History* history = catalog_->Readable();
  if (history == nullptr) return std::nullopt;
  return ServedView{.epoch = history->epoch,
                    .identity = ServedIdentity(*history),
                    .first = history->segments.front().start.served,
                    .end = catalog_->Visible(*history).served,
                    .has_base = history->whole(),
                    .base_seq = history->base.seq,
                    .base_bytes = history->base.bytes,
                    .base_offset = history->base.served,
                    .base_db = history->base.db};
}

Result<std::unique_ptr<ServedCursor>> Store::OpenServed(Epoch epoch, std::string id, Offset from) {
  std::unique_ptr<Cursor> cursor(new Cursor(*catalog_, epoch));
  KF_TRY(cursor->Approach(from, &Mark::served));
  return std::unique_ptr<ServedCursor>(
      new ServedCursor(*catalog_, std::move(cursor), std::move(id), from));
}

std::optional<StreamPoint> Store::confirmed() const {
  const std::lock_guard lock(catalog_->mutex);
  const History* history = catalog_->Readable();
  if (history == nullptr) return std::nullopt;
  const auto offset = catalog_->Confirmed(*history);
  if (!offset) return std::nullopt;
  return StreamPoint{history->epoch, *offset};
}

net::Notifier& Store::confirmations() { return catalog_->confirmations; }

std::vector<Mark> Store::Marks() const {
  const std::lock_guard lock(catalog_->mutex);
  const History* history = catalog_->Readable();
  if (history == nullptr) return {};
  std::vector<Mark> marks = history->marks;
  for (const Segment& segment : history->segments) marks.push_back(segment.start);
  marks.push_back(history->end());
  std::ranges::stable_sort(marks, {}, &Mark::offset);
  return marks;
}

uint64_t Store::full_syncs() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->ledger.full_syncs;
}

void Store::NoteKeyCount(Epoch epoch, KeyCount count) {
  if (!IsReplicationId(count.id)) count.id.clear();
  count.keys = std::min<uint64_t>(count.keys, kMaxOffset);
  const std::lock_guard lock(catalog_->mutex);
  History* history = catalog_->Live();
  if (history == nullptr || history->epoch != epoch) return;
  // A later count can wait for the next ledger: the stream tells what has changed since.
  if (!history->count) catalog_->Revise();
  history->count = std::move(count);
}

std::optional<History> Store::LastHistory() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->ledger.history;
}

Result<uint64_t> Store::CountKeys(net::Loop& loop, const History& history) const {
  return KeysAtEnd(catalog_->files, catalog_->layout, history, loop);
}

std::optional<ResetRecord> Store::source_reset() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->ledger.reset;
}

bool Store::ChangeSourceReset(const std::function<bool(std::optional<ResetRecord>&)>& change) {
  const std::lock_guard lock(catalog_->mutex);
  const bool changed = change(catalog_->ledger.reset);
  if (changed) catalog_->Revise();
  return changed;
}

Status Store::obstacle() const {
  const std::lock_guard lock(catalog_->mutex);
  return catalog_->failure.ok() ? catalog_->trouble : catalog_->failure;
}

}  // namespace keyferry::aof

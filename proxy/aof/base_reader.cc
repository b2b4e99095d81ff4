#include "proxy/aof/base_reader.h"

#include <algorithm>
#include <array>

#include "core/base/crc64.h"
#include "proxy/aof/lost_file.h"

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

}  // namespace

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

}  // namespace keyferry::aof

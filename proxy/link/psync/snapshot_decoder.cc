#include "proxy/link/psync/snapshot_decoder.h"

#include <algorithm>
#include <cstring>

#include "core/base/crc64.h"
#include "core/base/text.h"
#include "core/io/file_system.h"
#include "core/rdb/reader.h"
#include "proxy/aof/ledger.h"
#include "proxy/link/psync/handshake.h"

namespace keyferry::link {
namespace {

constexpr std::string_view kMarkedFrame = "$EOF:";
constexpr size_t kMarkBytes = 40;
// Twice what Redis writes before and including its replication state.
constexpr size_t kHeadBytes = 400;
constexpr size_t kChecksumBytes = 8;
constexpr size_t kMagicBytes = 9;
constexpr std::string_view kFirstMagicWithChecksum = "REDIS0005";

}  // namespace

Result<SnapshotDecoder::Step> SnapshotDecoder::Feed(std::string_view input) {
  if (done_ || input.empty()) return Step{};
  if (!total_ && end_mark_.empty()) return TakeFrame(input);

  Step step;
  bool last = false;
  if (total_) {
    step.rdb = input.substr(0, *total_ - bytes_);
    last = step.rdb.size() == *total_ - bytes_;
  } else {
    const auto* mark =
        static_cast<const char*>(memmem(input.data(), input.size(), end_mark_.data(), kMarkBytes));
    last = mark != nullptr;
    // What could be the start of the mark waits, so that the file never holds any of it. One
    // more byte waits, so that no reader comes to a checksum before CheckEnd has.
    step.rdb = input.substr(0, last ? static_cast<size_t>(mark - input.data())
                                    : input.size() - std::min(input.size(), kMarkBytes));
  }
  if (bytes_ == 0) {
    if (!last && step.rdb.size() < kHeadBytes) return Step{};
    KF_TRY(TakeHead(step.rdb.substr(0, kHeadBytes)));
  }
  step.used = step.rdb.size() + (last ? end_mark_.size() : 0);
  bytes_ += step.rdb.size();
  crc_ = Crc64(step.rdb, crc_);
  tail_ += step.rdb.substr(step.rdb.size() - std::min(step.rdb.size(), kChecksumBytes + 1));
  tail_.erase(0, tail_.size() - std::min(tail_.size(), kChecksumBytes + 1));
  if (last) KF_TRY(CheckEnd());
  done_ = last;
  return step;
}

Result<SnapshotDecoder::Step> SnapshotDecoder::TakeFrame(std::string_view input) {
  if (input[0] == '\n') return Step{1};
  KF_ASSIGN(const auto line, ReplyLine(input));
  if (!line) return Step{};
  if (line->starts_with('-')) {
    return Error(Code::kRetry, "no snapshot could be made: {}", Printable(line->substr(1)));
  }
  if (line->starts_with(kMarkedFrame) && line->size() == kMarkedFrame.size() + kMarkBytes) {
    end_mark_ = line->substr(kMarkedFrame.size());
    return Step{line->size() + 2};
  }
  const auto length = line->starts_with('$') ? aof::ParseOffset(line->substr(1)) : std::nullopt;
  if (!length || length->value() == 0) {
    return Error(Code::kDamaged, "a snapshot was due, but there came {}", Quote(*line));
  }
  total_ = length->value();
  return Step{line->size() + 2};
}

Status SnapshotDecoder::TakeHead(std::string_view rdb) {
  if (rdb.size() <= kMagicBytes || !rdb::LooksLikeRdb(rdb)) {
    return Error(Code::kDamaged, "the snapshot is not an RDB: it starts with {}",
                 Quote(rdb.substr(0, kMagicBytes)));
  }
  has_checksum_ = rdb.substr(0, kMagicBytes) >= kFirstMagicWithChecksum;
  io::MemorySource source(rdb);
  head_ = aof::ReadRdbHead(source);
  return {};
}

Status SnapshotDecoder::CheckEnd() const {
  if ((has_checksum_ ? tail_.front() : tail_.back()) != '\xff') {
    return Error(Code::kDamaged, "the snapshot does not end as an RDB does");
  }
  // The CRC of bytes that end with their own CRC is 0. A checksum of 0 was not computed.
  const bool computed = has_checksum_ && tail_.find_first_not_of('\0', 1) != std::string::npos;
  if (computed && crc_ != 0) return Error(Code::kDamaged, "the snapshot's checksum does not match");
  return {};
}

}  // namespace keyferry::link

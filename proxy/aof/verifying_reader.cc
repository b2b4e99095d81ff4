#include "proxy/aof/verifying_reader.h"

#include <algorithm>

#include "core/base/crc64.h"
#include "proxy/aof/checksums.h"

namespace keyferry::aof {

void VerifyingReader::Extend(const Mark& end) {
  if (end.position > end_.bytes) end_ = {end.position, end.crc};
}

size_t VerifyingReader::next_size() const {
  return std::min((piece_ends_.empty() ? end_ : piece_ends_.front()).bytes - read_.bytes,
                  kPieceBytes);
}

Status VerifyingReader::Read(std::span<char> piece) {
  if (piece_ends_.empty() && read_.bytes + piece.size() < end_.bytes)
    KF_TRY(ComputeChecksums(piece));
  const FileChecksum expected = piece_ends_.empty() ? end_ : piece_ends_.front();
  KF_TRY(file_->ReadExactly(read_.bytes, piece));
  if (Crc64({piece.data(), piece.size()}, read_.crc) != expected.crc) return ChecksumMismatch();
  read_ = expected;
  if (!piece_ends_.empty()) piece_ends_.pop_front();
  return {};
}

Status VerifyingReader::ComputeChecksums(std::span<char> scratch) {
  std::deque<FileChecksum> ends;
  FileChecksum at = read_;
  while (at.bytes < end_.bytes) {
    const auto piece = scratch.first(std::min<uint64_t>(scratch.size(), end_.bytes - at.bytes));
    KF_TRY(file_->ReadExactly(at.bytes, piece));
    at = {at.bytes + piece.size(), Crc64({piece.data(), piece.size()}, at.crc)};
    ends.push_back(at);
  }
  if (at.crc != end_.crc) return ChecksumMismatch();
  piece_ends_ = std::move(ends);
  return {};
}

}  // namespace keyferry::aof

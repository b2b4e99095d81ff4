#include "proxy/aof/checksums.h"

#include <algorithm>

#include "core/base/crc64.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::aof {
namespace {

uint64_t ShiftIn(uint64_t trailer, std::string_view bytes) {
  for (const char byte : bytes.substr(bytes.size() - std::min(bytes.size(), sizeof trailer))) {
    trailer = trailer >> 8 | uint64_t{static_cast<uint8_t>(byte)} << 56;
  }
  return trailer;
}

}  // namespace

Status ChecksumMismatch() { return {Code::kDamaged, "the checksum does not match"}; }

Result<uint64_t> ReadTrailer(io::ByteSource& file, uint64_t end) {
  std::string bytes(std::min<uint64_t>(end, sizeof(uint64_t)), '\0');
  KF_TRY(file.ReadExactly(end - bytes.size(), bytes));
  return ShiftIn(0, bytes);
}

Status CheckTrailer(io::ByteSource& file, const FileChecksum& contents) {
  if (contents.trailer == 0) return {};
  KF_ASSIGN(const uint64_t trailer, ReadTrailer(file, contents.bytes));
  return trailer == contents.trailer ? Status() : ChecksumMismatch();
}

Status VerifyChecksum(io::ByteSource& file, const FileChecksum& contents) {
  KF_ASSIGN(const uint64_t crc, CrcOfRange(file, 0, contents.bytes, 0));
  return crc == contents.crc ? CheckTrailer(file, contents) : ChecksumMismatch();
}

void BlockChecksums::Append(std::string_view bytes) {
  whole_.trailer = ShiftIn(whole_.trailer, bytes);
  while (!bytes.empty()) {
    const std::string_view part = bytes.substr(0, kBlockBytes - whole_.bytes % kBlockBytes);
    whole_.crc = Crc64(part, whole_.crc);
    whole_.bytes += part.size();
    if (whole_.bytes % kBlockBytes == 0) sums_.push_back(whole_.crc);
    bytes.remove_prefix(part.size());
  }
}

FileChecksum BlockChecksums::UpTo(uint64_t position) const {
  if (position == 0) return {};
  if (position >= whole_.bytes) return whole_;
  return {position, sums_[position / kBlockBytes - 1]};
}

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

// What a file was written with, and checking that it still holds that.
#pragma once

#include <deque>
#include <memory>
#include <string_view>
#include <vector>

#include "core/io/file_system.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

// Whether an error in reading a file means that its contents are lost.
inline bool IsDamage(const Status& status) {
  return status.Is(Code::kDamaged) || status.Is(Code::kTruncated) || status.Is(Code::kGone);
}

Status ChecksumMismatch();
// The eight bytes before `end`, as FileChecksum::trailer.
Result<uint64_t> ReadTrailer(io::ByteSource& file, uint64_t end);
Status CheckTrailer(io::ByteSource& file, const FileChecksum& contents);
// Bytes after the contents are not looked at.
Status VerifyChecksum(io::ByteSource& file, const FileChecksum& contents);

// The CRC of a base up to the end of each block, so that any part can be checked by itself.
class BlockChecksums {
 public:
  static constexpr uint64_t kBlockBytes = 128 << 10;

  void Append(std::string_view bytes);
  [[nodiscard]] const FileChecksum& whole() const { return whole_; }
  // Up to `position`, which is the end of a block or of the whole.
  [[nodiscard]] FileChecksum UpTo(uint64_t position) const;

 private:
  std::vector<uint64_t> sums_;
  FileChecksum whole_;
};

// A CRC is known only at marks. Where the next one is near, as at the tail, one read reaches and
// checks it. A longer stretch is first read through for the CRC of each piece, and each piece is
// checked again when its turn comes, which may be hours later.
class VerifyingReader {
 public:
  static constexpr uint64_t kPieceBytes = 256 << 10;

  VerifyingReader(std::shared_ptr<io::File> file, const Mark& from)
      : file_(std::move(file)), read_{from.position, from.crc}, end_(read_) {}

  // The file is known up to this mark. An earlier one than before changes nothing.
  void Extend(const Mark& end);
  // 0 at the end.
  [[nodiscard]] size_t next_size() const;
  // Fills `piece`, which has next_size() bytes. After an error it holds nothing of use.
  Status Read(std::span<char> piece);
  // Of all that has been read, and what came before.
  [[nodiscard]] const FileChecksum& read() const { return read_; }

 private:
  Status ComputeChecksums(std::span<char> scratch);

  std::shared_ptr<io::File> file_;
  FileChecksum read_;
  FileChecksum end_;
  std::deque<FileChecksum> piece_ends_;  // The ends of the next pieces.
};

}  // namespace keyferry::aof

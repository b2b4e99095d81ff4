// What a file was written with, and checking that it still holds that.
#pragma once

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

}  // namespace keyferry::aof

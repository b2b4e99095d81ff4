#include "proxy/serve/base_copy.h"

#include "proxy/base/crc64.h"

namespace keyferry::serve {
namespace {

constexpr size_t kPieceBytes = 128 << 10;
constexpr size_t kChecksumBytes = 8;
constexpr std::string_view kFirstWithChecksum = "REDIS0005";
constexpr std::string_view kFirstWithStreamDb = "REDIS0008";
constexpr size_t kMagicBytes = kFirstWithStreamDb.size();

// The opcode of an auxiliary field, then two strings that each follow their length.
std::string StreamDbField(Db db) {
  constexpr std::string_view kName = "repl-stream-db";
  const std::string number = std::to_string(db);
  return fmt::format("\xfa{:c}{}{:c}{}", kName.size(), kName, number.size(), number);
}

std::string LittleEndian(uint64_t value) {
  std::string bytes;
  for (size_t i = 0; i < kChecksumBytes; ++i) bytes += static_cast<char>(value >> (8 * i));
  return bytes;
}

}  // namespace

Result<BaseCopy> BaseCopy::Open(std::unique_ptr<io::ByteSource> file, uint64_t size, Db db,
                                bool replica_reads_db) {
  std::string magic(kMagicBytes, '\0');
  KF_TRY(file->ReadExactly(0, magic));
  BaseCopy copy(std::move(file), size);
  if (db == 0 || (replica_reads_db && magic >= kFirstWithStreamDb)) return copy;
  copy.hides_db_ =
      !replica_reads_db || magic < kFirstWithChecksum || size <= kMagicBytes + kChecksumBytes;
  if (!copy.hides_db_) copy.field_ = StreamDbField(db);
  return copy;
}

Result<std::string_view> BaseCopy::Next() {
  const uint64_t left = size_ - position_;
  // The checksum is never split between two pieces.
  piece_.resize(left < kPieceBytes + kChecksumBytes ? left : kPieceBytes);
  if (left == 0) return std::string_view();
  KF_TRY(file_->ReadExactly(position_, piece_));
  const bool first = position_ == 0;
  position_ += piece_.size();
  if (!field_.empty()) KF_TRY(Amend(first, position_ == size_));
  return std::string_view(piece_);
}

// The old checksum is checked before it is replaced, so that the new one vouches for no damage.
Status BaseCopy::Amend(bool first, bool last) {
  std::string stored;
  if (last) {
    stored = piece_.substr(piece_.size() - kChecksumBytes);
    piece_.resize(piece_.size() - kChecksumBytes);
  }
  stored_crc_ = Crc64(piece_, stored_crc_);
  if (first) piece_.insert(kMagicBytes, field_);
  sent_crc_ = Crc64(piece_, sent_crc_);
  if (!last) return {};
  if (stored != LittleEndian(0) && stored != LittleEndian(stored_crc_)) {
    return {Code::kDamaged, "the base's checksum does not match"};
  }
  piece_ += LittleEndian(sent_crc_);
  return {};
}

}  // namespace keyferry::serve

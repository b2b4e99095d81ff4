#include "core/values/value_spool.h"

#include <bit>
#include <limits>
#include <optional>

#include "core/values/live_value.h"
#include "core/values/value_commands.h"

namespace keyferry::values {
namespace {

constexpr size_t kSpoolBufferBytes = 256 << 10;
// The first that has all the plain encodings.
constexpr int kPlainVersion = 8;
constexpr uint64_t kLongestLength = std::numeric_limits<uint32_t>::max();

Status NotInPages(std::string_view what) {
  return Error(Code::kUnsupported, "{} cannot be read in pages", what);
}

std::optional<char> PlainTypeOf(rdb::Kind kind) {
  if (kind == rdb::Kind::kString) return 0;
  if (kind == rdb::Kind::kList) return 1;
  if (kind == rdb::Kind::kSet) return 2;
  if (kind == rdb::Kind::kHash) return 4;
  return kind == rdb::Kind::kSortedSet ? std::optional<char>(5) : std::nullopt;
}

// In the form of 32 bits, which has the same size whatever the length.
std::string LongLength(uint64_t length) {
  std::string bytes = "\x80";
  for (int shift = 24; shift >= 0; shift -= 8) bytes += static_cast<char>(length >> shift);
  return bytes;
}

}  // namespace

// Writes what follows the type and the length of a plain encoding.
class ValueSpool::Encoder final : public rdb::Visitor {
 public:
  explicit Encoder(ValueSpool& spool) : spool_(spool) {}

  Status OnStringPiece(std::string_view piece) override {
    length += piece.size();
    return spool_.Append(piece);
  }
  Status OnElement(std::string_view element) override {
    ++length;
    return AppendString(element);
  }
  Status OnScored(std::string_view member, double score) override {
    KF_TRY(OnElement(member));
    std::string bytes;
    rdb::AppendLittleEndian(bytes, std::bit_cast<uint64_t>(score), sizeof score);
    return spool_.Append(bytes);
  }
  Status OnField(std::string_view field, std::string_view value,
                 std::optional<Deadline> deadline) override {
    if (deadline) return NotInPages("a hash with deadlines on its fields");
    KF_TRY(OnElement(field));
    return AppendString(value);
  }

  uint64_t length = 0;

 private:
  Status AppendString(std::string_view text) {
    constexpr size_t kLongestInOneByte = 63;
    KF_TRY(spool_.Append(text.size() <= kLongestInOneByte
                             ? std::string(1, static_cast<char>(text.size()))
                             : LongLength(text.size())));
    return spool_.Append(text);
  }

  ValueSpool& spool_;
};

Result<io::FileSlice> ValueSpool::Save(rdb::Value& value, int version) {
  const uint64_t start = size();
  KF_TRY(Append(std::string(1, static_cast<char>(value.type()))));
  KF_TRY(value.PassRawOnce([this](std::string_view piece) { return Append(piece); }));
  return EndPayload(start, version);
}

Result<io::FileSlice> ValueSpool::SaveLive(const Caller& call, std::string_view key,
                                           resp::Version server) {
  LiveValue live(call, key, server);
  KF_ASSIGN(const auto kind, live.ReadKind());
  if (!kind) return LiveValue::Changed();
  const auto type = PlainTypeOf(*kind);
  if (!type || server < kScanSince) return NotInPages(fmt::format("a {}", KindName(*kind)));
  const uint64_t start = size();
  KF_TRY(Append(*type + LongLength(0)));
  Encoder encoder(*this);
  KF_TRY(live.Visit(*kind, encoder));
  if (encoder.length > kLongestLength) return NotInPages("a value of this length");
  if (encoder.length == 0 && *kind != rdb::Kind::kString) return LiveValue::Changed();
  KF_ASSIGN(const io::FileSlice payload, EndPayload(start, kPlainVersion));
  KF_TRY(file_->WriteAt(start + 1, LongLength(encoder.length)));
  return payload;
}

Status ValueSpool::Append(std::string_view bytes) {
  buffer_ += bytes;
  return buffer_.size() < kSpoolBufferBytes ? Status() : Flush();
}

Status ValueSpool::Flush() {
  if (!file_) {
    KF_ASSIGN(file_, files_.OpenSpool(dir_));
  }
  KF_TRY(file_->WriteAt(written_, buffer_));
  written_ += buffer_.size();
  buffer_.clear();
  return {};
}

// A checksum of zero stands for none.
Result<io::FileSlice> ValueSpool::EndPayload(uint64_t start, int version) {
  rdb::AppendLittleEndian(buffer_, version, sizeof(uint16_t));
  rdb::AppendLittleEndian(buffer_, 0, sizeof(uint64_t));
  KF_TRY(Flush());
  return io::FileSlice(*file_, start, written_ - start);
}

}  // namespace keyferry::values

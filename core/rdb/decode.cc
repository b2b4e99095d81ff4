#include "core/rdb/decode.h"

#include <bit>
#include <charconv>
#include <cmath>
#include <limits>

#include "core/rdb/packed.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {
namespace {

constexpr uint64_t kPlainNode = 1;
constexpr uint64_t kPackedNode = 2;

std::optional<Deadline> DeadlineUnless(uint64_t none, uint64_t ms) {
  if (ms == none) return std::nullopt;
  return FromUnixMs(static_cast<int64_t>(ms));
}

// Lists, sets, sorted sets and hashes.
class CollectionDecoder {
 public:
  CollectionDecoder(Input& input, const Encoding& encoding, Visitor& visitor)
      : input_(input), encoding_(encoding), visitor_(visitor) {}

  Status Run() {
    if (encoding_.starts_with_earliest_deadline) earliest_deadline_ = input_.Fixed(kTimeBytes);
    if (encoding_.layout == ValueLayout::kPacked) return Packed();
    for (uint64_t left = input_.Length(); left > 0; --left) {
      KF_TRY(encoding_.layout == ValueLayout::kElements ? Element() : Node());
    }
    return input_.status();
  }

 private:
  // Valid until the next read.
  std::string_view ViewString() { return ViewContent(input_, ReadStringHeader(input_), second_); }

  Status Node() {
    const uint64_t form =
        encoding_.layout == ValueLayout::kMixedNodes ? input_.Length() : kPackedNode;
    if (form == kPlainNode) return Element();
    if (form != kPackedNode) input_.Damaged("a list node is in no known form");
    return Packed();
  }

  Status Element() {
    if (encoding_.kind == Kind::kHash) return Field();
    if (encoding_.kind == Kind::kSortedSet) return Scored();
    const std::string_view element = ViewString();
    KF_TRY(input_.status());
    return visitor_.OnElement(element);
  }

  Status Scored() {
    const std::string_view member = ReadString(input_, first_);
    const std::optional<double> score = Score();
    if (!score || std::isnan(*score)) input_.Damaged("a score is not a number");
    KF_TRY(input_.status());
    return visitor_.OnScored(member, *score);
  }

  std::optional<double> Score() {
    if (encoding_.extra == Extra::kBinaryScore) return std::bit_cast<double>(input_.Fixed(8));
    const uint8_t size = input_.Byte();
    if (size == kNanScore) return std::nullopt;
    if (size == kInfiniteScore) return std::numeric_limits<double>::infinity();
    if (size == kNegativeInfiniteScore) return -std::numeric_limits<double>::infinity();
    return ParseScore(input_.Take(size));
  }

  Status Field() {
    std::optional<Deadline> deadline;
    if (encoding_.extra == Extra::kDeadline) deadline = DeadlineUnless(0, input_.Length());
    if (encoding_.extra == Extra::kRelativeDeadline) {
      const uint64_t origin = earliest_deadline_ - 1;
      deadline = DeadlineUnless(origin, origin + input_.Length());
    }
    const std::string_view field = ReadString(input_, first_);
    const std::string_view value = ReadString(input_, second_);
    if (encoding_.extra == Extra::kTrailingDeadline) {
      deadline = DeadlineUnless(~uint64_t{0}, input_.Fixed(kTimeBytes));
    }
    KF_TRY(input_.status());
    return visitor_.OnField(field, value, deadline);
  }

  Status Packed() {
    const std::string_view bytes = ViewString();
    KF_TRY(input_.status());
    PackedCursor cursor(encoding_.packing, bytes);
    while (cursor.More()) KF_TRY(PackedElement(cursor));
    return cursor.status();
  }

  Status PackedElement(PackedCursor& cursor) {
    PackedItem item = cursor.Next();
    if (encoding_.kind == Kind::kHash) {
      PackedItem value = cursor.Next();
      const int64_t ms = encoding_.extra == Extra::kDeadline ? cursor.NextNumber() : 0;
      KF_TRY(cursor.status());
      return visitor_.OnField(item.text(), value.text(), DeadlineUnless(0, ms));
    }
    if (encoding_.kind == Kind::kSortedSet) {
      const std::optional<double> score = ParseScore(cursor.Next().text());
      if (!score) cursor.Fail();
      KF_TRY(cursor.status());
      return visitor_.OnScored(item.text(), *score);
    }
    KF_TRY(cursor.status());
    return visitor_.OnElement(item.text());
  }

  Input& input_;
  const Encoding& encoding_;
  Visitor& visitor_;
  uint64_t earliest_deadline_ = 0;
  std::string first_;
  std::string second_;
};

Status DecodeString(Input& input, Visitor& visitor) {
  const StringHeader header = ReadStringHeader(input);
  KF_TRY(input.status());
  KF_TRY(visitor.OnStringSize(header.size));
  return PassContent(input, header,
                     [&visitor](std::string_view piece) { return visitor.OnStringPiece(piece); });
}

}  // namespace

std::optional<double> ParseScore(std::string_view text) {
  double score = 0;
  const char* end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, score);
  if (error != std::errc() || stop != end || std::isnan(score)) return std::nullopt;
  return score;
}

Status DecodeValue(Input& input, const Encoding& encoding, Visitor& visitor) {
  if (encoding.kind == Kind::kString) return DecodeString(input, visitor);
  if (encoding.kind == Kind::kStream) return DecodeStream(input, encoding, visitor);
  if (encoding.kind == Kind::kArray) return DecodeArray(input, visitor);
  if (encoding.kind != Kind::kModule) return CollectionDecoder(input, encoding, visitor).Run();
  const uint64_t module_id = input.Length();
  KF_TRY(input.status());
  if (module_id == kVectorSetModuleId) return DecodeVectorSet(input, visitor);
  return Error(Code::kFailed, "only its module can read a value of type {}", ModuleName(module_id));
}

}  // namespace keyferry::rdb

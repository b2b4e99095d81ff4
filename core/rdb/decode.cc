#include "core/rdb/decode.h"

#include <bit>
#include <charconv>
#include <cmath>
#include <limits>
#include <nlohmann/json.hpp>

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

// A server stores an element as a double only if it prints that double as the same text, so the
// text has to be made in just its way. Its digits are Grisu2's, which unlike those of
// std::to_chars are not always the fewest.
std::string PositiveDoubleText(double value) {
  if (value <= 0x1p62 && value == std::floor(value)) {
    return fmt::format("{}.0", static_cast<int64_t>(value));
  }
  // The JSON library prints Grisu2's digits, as in "12.5", "0.001" or "1.25e+20".
  const std::string json = nlohmann::json(value).dump();
  std::string digits = json.substr(0, json.find('e'));
  int scale = digits.size() < json.size() ? std::stoi(json.substr(digits.size() + 1)) : 0;
  if (const size_t point = digits.find('.'); point != std::string::npos) {
    scale -= static_cast<int>(digits.erase(point, 1).size() - point);
  }
  for (digits.erase(0, digits.find_first_not_of('0')); digits.ends_with('0'); ++scale)
    digits.pop_back();
  const int count = static_cast<int>(digits.size());
  const int whole_digits = count + scale;
  const int exponent = whole_digits - 1;
  if (scale >= 0 && scale <= 7) return digits.append(scale, '0') + ".0";
  if (scale < 0 && (scale > -7 || std::abs(exponent) < 4)) {
    return whole_digits > 0 ? digits.insert(whole_digits, ".")
                            : "0." + std::string(-whole_digits, '0') + digits;
  }
  if (count > 1) digits.insert(1, ".");
  return fmt::format("{}e{:+}", digits, exponent);
}

// Valid until the next read.
std::string_view ReadArrayElement(Input& input, std::string& scratch) {
  switch (static_cast<ArrayItem>(input.Length())) {
    case ArrayItem::kString:
    case ArrayItem::kShortString:
      return ViewContent(input, ReadStringHeader(input), scratch);
    case ArrayItem::kInteger:
      return scratch = std::to_string(static_cast<int64_t>(input.Fixed(sizeof(int64_t))));
    case ArrayItem::kDouble: {
      const auto value = std::bit_cast<double>(input.Fixed(sizeof(double)));
      if (!std::isfinite(value)) break;
      return scratch = (std::signbit(value) ? "-" : "") + PositiveDoubleText(std::abs(value));
    }
  }
  input.Damaged("an array's element is in no known form");
  return {};
}

constexpr uint64_t kHasProjection = 1;
constexpr uint64_t kHasAttributes = 2;

void ExpectItem(Input& input, ModuleItem item) {
  if (static_cast<ModuleItem>(input.Length()) != item) {
    input.Damaged("a vector set is in no known form");
  }
}

uint64_t NumberItem(Input& input) {
  ExpectItem(input, ModuleItem::kUnsigned);
  return input.Length();
}

std::string_view StringItem(Input& input, std::string& out) {
  ExpectItem(input, ModuleItem::kString);
  return ReadString(input, out);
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

Status DecodeArray(Input& input, Visitor& visitor) {
  const uint64_t count = input.Length();
  const uint64_t next = input.Length() != 0 ? input.Length() + 1 : 0;
  KF_TRY(input.status());
  KF_TRY(visitor.OnNextIndex(next));
  std::string scratch;
  for (uint64_t left = count; left > 0; --left) {
    const uint64_t index = input.Length();
    const std::string_view element = ReadArrayElement(input, scratch);
    KF_TRY(input.status());
    KF_TRY(visitor.OnIndexed(index, element));
  }
  return {};
}

Status DecodeVectorSet(Input& input, Visitor& visitor) {
  std::string name;
  std::string attributes;
  std::string numbers;

  VectorShape shape{.dimensions = NumberItem(input)};
  const uint64_t count = NumberItem(input);
  shape.settings = NumberItem(input);
  const uint64_t flags = NumberItem(input);
  if ((flags & kHasProjection) != 0) {
    NumberItem(input);  // The dimensions before it.
    shape.projection = StringItem(input, numbers);
  }
  KF_TRY(input.status());
  KF_TRY(visitor.OnVectorShape(shape));

  for (uint64_t left = count; left > 0; --left) {
    Vector vector{.name = StringItem(input, name)};
    if ((flags & kHasAttributes) != 0) vector.attributes = StringItem(input, attributes);
    vector.components = StringItem(input, numbers);
    // All but the last are the node's place in the graph.
    for (uint64_t words = NumberItem(input); words > 0 && input.ok(); --words) {
      vector.scale = NumberItem(input);
    }
    KF_TRY(input.status());
    KF_TRY(visitor.OnVector(vector));
  }
  ExpectItem(input, ModuleItem::kEnd);
  return input.status();
}

}  // namespace keyferry::rdb

#include "core/rdb/packed.h"

#include <array>

#include "core/base/text.h"

namespace keyferry::rdb {
namespace {

constexpr char kEndMark = '\xff';
constexpr uint8_t kLongSize = 254;
constexpr uint64_t kUnknownCount = 65535;

// The bounds are one lower than seven bits a byte would suggest.
size_t BackLengthBytes(uint64_t entry_size) {
  if (entry_size <= 127) return 1;
  if (entry_size < 16383) return 2;
  if (entry_size < 2097151) return 3;
  return entry_size < 268435455 ? 4 : 5;
}

}  // namespace

std::string_view PackedItem::text() {
  return number_ ? std::string_view(digits_.emplace(*number_)) : text_;
}

std::optional<int64_t> PackedItem::number() const { return number_ ? number_ : ParseInt(text_); }

PackedCursor::PackedCursor(Packing packing, std::string_view bytes)
    : packing_(packing), bytes_(bytes), input_(bytes) {
  ReadHeader();
}

void PackedCursor::ReadHeader() {
  if (packing_ == Packing::kIntset) {
    intset_width_ = input_.Fixed(4);
    promised_ = input_.Fixed(4);
    if (intset_width_ != 2 && intset_width_ != 4 && intset_width_ != 8) Fail();
    return;
  }
  if (!bytes_.ends_with(kEndMark)) return Fail();
  if (packing_ == Packing::kZipmap) {
    const uint64_t pairs = input_.Byte();
    if (pairs < kLongSize) promised_ = 2 * pairs;
    return;
  }
  if (input_.Fixed(4) != bytes_.size()) return Fail();
  if (packing_ == Packing::kZiplist) input_.Skip(4);  // Where the last entry starts.
  const uint64_t count = input_.Fixed(2);
  if (count != kUnknownCount) promised_ = count;
}

bool PackedCursor::AtEnd() const {
  return input_.position() + (packing_ == Packing::kIntset ? 0 : 1) == bytes_.size();
}

bool PackedCursor::More() {
  if (!AtEnd()) return ok();
  if (promised_ && *promised_ != count_) Fail();
  return false;
}

PackedItem PackedCursor::Next() {
  if (AtEnd()) Fail();
  if (!ok()) return {};
  ++count_;
  if (packing_ == Packing::kListpack) return NextOfListpack();
  if (packing_ == Packing::kZiplist) return NextOfZiplist();
  return packing_ == Packing::kIntset ? Number(intset_width_) : NextOfZipmap();
}

int64_t PackedCursor::NextNumber() {
  const std::optional<int64_t> number = Next().number();
  if (!number) Fail();
  return number.value_or(0);
}

Status PackedCursor::status() const {
  if (ok()) return {};
  constexpr auto kNames =
      std::to_array<std::string_view>({"", "zipmap", "intset", "ziplist", "listpack"});
  return Error(Code::kDamaged, "damaged {} at element {}", kNames[static_cast<size_t>(packing_)],
               count_);
}

uint64_t PackedCursor::ShortOrLongSize() {
  const uint8_t first = input_.Byte();
  if (first > kLongSize) Fail();
  return first == kLongSize ? input_.Fixed(4) : first;
}

PackedItem PackedCursor::NextOfZipmap() {
  const uint64_t size = ShortOrLongSize();
  const bool is_value = count_ % 2 == 0;
  const uint8_t padding = is_value ? input_.Byte() : 0;
  const PackedItem item = Text(size);
  input_.Skip(padding);
  return item;
}

PackedItem PackedCursor::NextOfZiplist() {
  ShortOrLongSize();  // Of the entry before.
  const uint8_t first = input_.Byte();
  if (first <= 0x80) return Text(input_.LengthAfter(first));
  if (first >= 0xf1 && first <= 0xfd) return PackedItem(int64_t{first - 0xf1});
  switch (first) {
    case 0xfe:
      return Number(1);
    case 0xc0:
      return Number(2);
    case 0xf0:
      return Number(3);
    case 0xd0:
      return Number(4);
    case 0xe0:
      return Number(8);
    default:
      Fail();
      return {};
  }
}

PackedItem PackedCursor::NextOfListpack() {
  const uint64_t start = input_.position();
  const PackedItem item = ListpackEntry();
  input_.Skip(BackLengthBytes(input_.position() - start));
  return item;
}

PackedItem PackedCursor::ListpackEntry() {
  const uint64_t first = input_.Byte();
  if (first < 0x80) return PackedItem(static_cast<int64_t>(first));
  if (first < 0xc0) return Text(first & 0x3f);
  if (first < 0xe0) return PackedItem(SignExtend(first << 8 | input_.Byte(), 13));
  if (first < 0xf0) return Text((first & 0x0f) << 8 | input_.Byte());
  if (first == 0xf0) return Text(input_.Fixed(4));
  if (first <= 0xf3) return Number(first - 0xf1 + 2);
  if (first == 0xf4) return Number(8);
  Fail();
  return {};
}

}  // namespace keyferry::rdb

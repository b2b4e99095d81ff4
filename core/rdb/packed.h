// Walks the strings that hold many small elements: zipmap, intset, ziplist and listpack.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "core/rdb/encoding.h"
#include "core/rdb/input.h"
#include "core/resp/encode.h"

namespace keyferry::rdb {

// An element, stored as text or as a number.
class PackedItem {
 public:
  PackedItem() = default;
  explicit PackedItem(std::string_view text) : text_(text) {}
  explicit PackedItem(int64_t number) : number_(number) {}

  // Lives as long as the item and the packed string do.
  std::string_view text();
  [[nodiscard]] std::optional<int64_t> number() const;

 private:
  std::string_view text_;
  std::optional<int64_t> number_;
  std::optional<resp::Decimal> digits_;
};

// As with Input, a failure sticks: items are then empty, and More is false.
class PackedCursor {
 public:
  PackedCursor(Packing packing, std::string_view bytes);

  // False at the end, where it also checks the header's count.
  bool More();
  PackedItem Next();
  int64_t NextNumber();

  [[nodiscard]] bool ok() const { return input_.ok(); }
  void Fail() { input_.Damaged({}); }
  Status status() const;

 private:
  void ReadHeader();
  [[nodiscard]] bool AtEnd() const;
  PackedItem Text(uint64_t size) { return PackedItem(input_.Take(size)); }
  PackedItem Number(size_t width) { return PackedItem(SignExtend(input_.Fixed(width), width * 8)); }
  uint64_t ShortOrLongSize();
  PackedItem NextOfZipmap();
  PackedItem NextOfZiplist();
  PackedItem NextOfListpack();
  PackedItem ListpackEntry();

  Packing packing_;
  std::string_view bytes_;
  Input input_;
  std::optional<uint64_t> promised_;
  uint64_t count_ = 0;
  size_t intset_width_ = 0;
};

}  // namespace keyferry::rdb

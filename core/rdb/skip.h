// Finds where a value ends, without decoding or decompressing. Failures are left in the Input.
#pragma once

#include <cstdint>

#include "core/rdb/encoding.h"
#include "core/rdb/input.h"

namespace keyferry::rdb {

// The bytes that stand for NaN, +inf and -inf where a text score has its size.
inline constexpr uint8_t kNanScore = 253;
inline constexpr uint8_t kInfiniteScore = 254;
inline constexpr uint8_t kNegativeInfiniteScore = 255;

inline constexpr size_t kStreamIdBytes = 16;
inline constexpr size_t kTimeBytes = 8;

enum class ModuleItem : uint64_t { kEnd, kSigned, kUnsigned, kFloat, kDouble, kString };
enum class ArrayItem : uint64_t { kString, kInteger, kDouble, kShortString };

class Skipper {
 public:
  // Gives up, without reading on, once it is plain that the end lies past position `stop`.
  explicit Skipper(Input& input, uint64_t stop = Input::kNoEnd) : input_(input), stop_(stop) {}

  [[nodiscard]] bool gave_up() const { return gave_up_ || input_.position() > stop_; }

  void Value(const Encoding& encoding);
  void String();
  void Lengths(uint64_t count);
  void ModuleItems();

  // The parts of a stream, in order. A count comes before the groups, and before a group's pending
  // entries, which lie between its head and its tail.
  void StreamUpToGroups(const Encoding& encoding);
  void GroupHead(const Encoding& encoding);
  void PendingEntries(uint64_t count);
  void GroupTail(const Encoding& encoding);
  void RememberedMessages(uint64_t count);

 private:
  [[nodiscard]] bool going() const { return input_.ok() && !gave_up(); }
  template <typename Step>
  void Repeat(uint64_t count, Step step) {
    for (; count > 0 && going(); --count) step();
  }
  void Bytes(uint64_t size);
  void Element(const Encoding& encoding);
  void Stream(const Encoding& encoding);
  void StreamIds();
  void Array();

  Input& input_;
  uint64_t stop_;
  bool gave_up_ = false;
};

}  // namespace keyferry::rdb

// The format's strings: plain, a number, or LZF-compressed. Failures are left in the Input.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/rdb/input.h"

namespace keyferry::rdb {

// The most that is held for one key name, element or packed node, and then only once the input is
// known to have the bytes for it. A string value has no limit: it can be read in pieces.
inline constexpr uint64_t kMaxElementBytes = uint64_t{1} << 30;

struct StringHeader {
  enum class Form { kPlain, kNumber, kCompressed };

  Form form = Form::kPlain;
  uint64_t stored = 0;  // Bytes that follow the header.
  uint64_t size = 0;    // Of the content.
  int64_t number = 0;
};

StringHeader ReadSpecialHeader(Input& input, uint8_t first);

inline StringHeader ReadStringHeader(Input& input) {
  constexpr uint8_t kFirstSpecial = 0xc0;
  const uint8_t first = input.Byte();
  if (first >= kFirstSpecial) return ReadSpecialHeader(input, first);
  const uint64_t size = input.LengthAfter(first);
  return {.stored = size, .size = size};
}

// The content after `header`, in the input's window or in `scratch`.
std::string_view ViewContent(Input& input, const StringHeader& header, std::string& scratch);
// The same in pieces, in flat memory.
Status PassContent(Input& input, const StringHeader& header, const PieceSink& sink);

// A whole string, copied to `out` so that it outlives further reads.
std::string_view ReadString(Input& input, std::string& out);

}  // namespace keyferry::rdb

// Finds where values of RESP2 and RESP3 end, in bytes that pass by and are not kept.
#pragma once

#include <cstdint>
#include <string_view>

#include "core/resp/command.h"

namespace keyferry::resp {

// The line that opens a value: "$5", "*-1", "%2".
struct Header {
  char mark = 0;
  int64_t length = 0;  // -1 for a nil.
  size_t size = 0;     // Of the line.
};

// For a string or an aggregate that `input` starts with.
Scan ScanHeader(std::string_view input, Header& header);

// A frame is one whole value, however large or deep, with any attributes before it.
class FrameScanner {
 public:
  // Goes on to the end of the frame, or as far as `input` allows, and sets `used`. Bytes that it
  // leaves with kNeedMore must be offered again.
  Scan Next(std::string_view input, size_t& used);
  // Whether a frame has begun and not ended.
  [[nodiscard]] bool inside() const { return values_due_ > 0 || bytes_due_ > 0 || in_line_; }

 private:
  int64_t values_due_ = 0;
  uint64_t bytes_due_ = 0;
  bool in_line_ = false;
};

}  // namespace keyferry::resp

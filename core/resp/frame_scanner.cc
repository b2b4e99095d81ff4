#include "core/resp/frame_scanner.h"

#include <algorithm>

namespace keyferry::resp {
namespace {

constexpr size_t kMaxHeaderDigits = 12;
constexpr int64_t kMostValuesDue = int64_t{1} << 50;

}  // namespace

Scan ScanHeader(std::string_view input, Header& header) {
  if (input.size() < 2) return Scan::kNeedMore;
  const bool negative = input[1] == '-';
  const size_t first = negative ? 2 : 1;
  size_t end = first;
  int64_t length = 0;
  for (; end < input.size() && input[end] >= '0' && input[end] <= '9'; ++end) {
    if (end - first == kMaxHeaderDigits) return Scan::kMalformed;
    length = length * 10 + (input[end] - '0');
  }
  if (end == input.size()) return Scan::kNeedMore;
  if (end == first || input[end] != '\r') return Scan::kMalformed;
  if (end + 1 == input.size()) return Scan::kNeedMore;
  if (input[end + 1] != '\n') return Scan::kMalformed;
  header = {input[0], negative ? -1 : length, end + 2};
  return Scan::kDone;
}

Scan FrameScanner::Next(std::string_view input, size_t& used) {
  used = 0;
  for (bool begun = inside();; begun = true) {
    const uint64_t taken = std::min<uint64_t>(bytes_due_, input.size() - used);
    used += taken;
    bytes_due_ -= taken;
    if (in_line_) {
      // Lines are a few bytes long, where a plain loop beats memchr.
      while (used < input.size() && input[used] != '\n') ++used;
      in_line_ = used == input.size();
      used += in_line_ ? 0 : 1;
    }
    if (begun && !inside()) return Scan::kDone;
    if (used == input.size()) return Scan::kNeedMore;

    Header header{.size = 1};
    int64_t elements = 0;
    const char mark = input[used];
    switch (mark) {
      case '+':
      case '-':
      case ':':
      case '_':
      case ',':
      case '#':
      case '(':
        in_line_ = true;
        break;
      case '$':
      case '=':
      case '!':
        if (const Scan scan = ScanHeader(input.substr(used), header); scan != Scan::kDone)
          return scan;
        bytes_due_ = header.length < 0 ? 0 : static_cast<uint64_t>(header.length) + 2;
        break;
      case '*':
      case '~':
      case '>':
      case '%':
      case '|':
        if (const Scan scan = ScanHeader(input.substr(used), header); scan != Scan::kDone)
          return scan;
        elements = std::max<int64_t>(header.length, 0) * (mark == '%' || mark == '|' ? 2 : 1);
        // Attributes stand before the value that they describe.
        elements += mark == '|' ? 1 : 0;
        break;
      default:
        return Scan::kMalformed;
    }
    values_due_ += elements - (begun ? 1 : 0);
    if (values_due_ > kMostValuesDue) return Scan::kMalformed;
    used += header.size;
  }
}

}  // namespace keyferry::resp

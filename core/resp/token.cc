#include "core/resp/token.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::resp {
namespace {

constexpr int64_t kMaxBulkBytes = int64_t{1} << 40;
// No number of this many digits overflows.
constexpr size_t kSafeDigits = 18;

// Nearly all are a digit or two, where a plain loop beats from_chars.
std::optional<int64_t> ParseNumber(std::string_view text) {
  if (text.empty() || text.size() > kSafeDigits || text[0] == '-') return ParseInt(text);
  int64_t number = 0;
  for (const char digit : text) {
    if (digit < '0' || digit > '9') return std::nullopt;
    number = number * 10 + (digit - '0');
  }
  return number;
}

}  // namespace

Scan ScanToken(std::string_view input, Token& token) {
  // Lines are a few bytes long, where a plain loop beats memchr.
  const size_t limit = std::min(input.size(), kMaxLineBytes);
  size_t end = 0;
  while (end < limit && input[end] != '\n') ++end;
  if (end == limit) return limit == kMaxLineBytes ? Scan::kMalformed : Scan::kNeedMore;
  if (end < 2 || input[end - 1] != '\r') return Scan::kMalformed;
  token.text = input.substr(1, end - 2);
  token.size = end + 1;
  token.number = 0;

  const char mark = input[0];
  if (mark == '+' || mark == '-') {
    token.type = mark == '+' ? Token::Type::kStatus : Token::Type::kError;
    return Scan::kDone;
  }
  const auto number = ParseNumber(token.text);
  if (!number) return Scan::kMalformed;
  token.text = {};
  if (mark == ':') {
    token.type = Token::Type::kInteger;
  } else if ((mark != '$' && mark != '*') || *number < -1 ||
             *number > (mark == '$' ? kMaxBulkBytes : kMaxArgs)) {
    return Scan::kMalformed;
  } else if (*number == -1) {
    token.type = Token::Type::kNil;
    return Scan::kDone;
  } else {
    token.type = mark == '$' ? Token::Type::kBulk : Token::Type::kArray;
  }
  token.number = *number;
  return Scan::kDone;
}

}  // namespace keyferry::resp

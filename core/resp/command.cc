#include "core/resp/command.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::resp {
namespace {

constexpr size_t kMaxLengthDigits = 10;
// A command with very many arguments does not keep its memory for ever.
constexpr size_t kKeptArgs = 1 << 16;

// Reads "<mark><digits>\r\n" at `position` and moves past it.
inline Scan ReadLength(std::string_view input, char mark, size_t& position, int64_t& length) {
  if (position >= input.size()) return Scan::kNeedMore;
  if (input[position] != mark) return Scan::kMalformed;
  const size_t first = position + 1;
  size_t end = first;
  length = 0;
  for (; end < input.size() && input[end] >= '0' && input[end] <= '9'; ++end) {
    if (end - first == kMaxLengthDigits) return Scan::kMalformed;
    length = length * 10 + (input[end] - '0');
  }
  if (end == input.size()) return Scan::kNeedMore;
  if (end == first || input[end] != '\r') return Scan::kMalformed;
  if (end + 1 == input.size()) return Scan::kNeedMore;
  if (input[end + 1] != '\n') return Scan::kMalformed;
  position = end + 2;
  return Scan::kDone;
}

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

Scan CommandScanner::Next(std::string_view input) {
  least_size_ = input.size();
  if (input.empty()) return Scan::kNeedMore;
  if (args_.capacity() > kKeptArgs && resume_args_ == 0) args_ = std::vector<std::string_view>();
  return input[0] == '*' ? NextArray(input) : NextLine(input);
}

Scan CommandScanner::NextArray(std::string_view input) {
  size_t position = 0;
  int64_t count = 0;
  Scan scan = ReadLength(input, '*', position, count);
  if (scan == Scan::kNeedMore) return scan;
  if (scan == Scan::kMalformed || count == 0) return Malformed("bad argument count");
  if (count > kMaxArgs) return Malformed("a command has more than 2^26 arguments");

  const bool resumed = resume_args_ > 0;
  if (resumed) position = resume_position_;
  args_.clear();
  for (int64_t index = resume_args_; index < count; ++index) {
    const size_t start = position;
    int64_t length = 0;
    scan = ReadLength(input, '$', position, length);
    if (scan == Scan::kMalformed) return Malformed("bad argument length");
    if (static_cast<int64_t>(position) + length > kMaxCommandBytes) {
      return Malformed("a command is larger than 2 GiB");
    }
    const size_t end = position + static_cast<size_t>(length);
    if (scan == Scan::kNeedMore || end + 2 > input.size()) {
      resume_args_ = index;
      resume_position_ = start;
      least_size_ = std::max(end, input.size());
      return Scan::kNeedMore;
    }
    if (input[end] != '\r' || input[end + 1] != '\n') {
      return Malformed("an argument does not end where its length says");
    }
    args_.emplace_back(input.data() + position, static_cast<size_t>(length));
    position = end + 2;
  }
  resume_args_ = 0;
  if (resumed) return NextArray(input);  // Whole at last: one more pass collects the views.
  raw_ = input.substr(0, position);
  form_ = Form::kArray;
  return Scan::kDone;
}

Scan CommandScanner::NextLine(std::string_view input) {
  const size_t end = input.substr(0, kMaxLineBytes).find('\n');
  if (end == std::string_view::npos) {
    return input.size() < kMaxLineBytes ? Scan::kNeedMore : Malformed("a line is over 64 KiB");
  }
  raw_ = input.substr(0, end + 1);
  std::string_view line = input.substr(0, end);
  if (line.ends_with('\r')) line.remove_suffix(1);
  args_.clear();
  form_ = line.starts_with('#') ? Form::kAnnotation : Form::kInline;
  if (form_ == Form::kAnnotation) {
    args_.push_back(line);
    return Scan::kDone;
  }
  while (!line.empty()) {
    const size_t length = std::min(line.find(' '), line.size());
    if (length > 0) args_.push_back(line.substr(0, length));
    line.remove_prefix(std::min(length + 1, line.size()));
  }
  return Scan::kDone;
}

Scan CommandScanner::Malformed(const char* problem) {
  problem_ = problem;
  resume_args_ = 0;
  return Scan::kMalformed;
}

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

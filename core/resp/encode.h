// Appends RESP to a buffer.
#pragma once

#include <array>
#include <charconv>
#include <initializer_list>
#include <string>
#include <string_view>

#include "core/resp/command.h"

namespace keyferry::resp {

// A number's text without an allocation. Its view lives as long as it does.
class Decimal {
 public:
  explicit Decimal(int64_t value)
      : size_(static_cast<size_t>(std::to_chars(digits_.begin(), digits_.end(), value).ptr -
                                  digits_.begin())) {}
  operator std::string_view() const { return {digits_.data(), size_}; }

 private:
  std::array<char, 20> digits_;
  size_t size_;
};

// "<mark><value>\r\n": '*' opens an array, '$' a bulk string, and ':' is an integer.
inline void AppendHeader(std::string& out, char mark, int64_t value) {
  std::array<char, 24> line;
  line[0] = mark;
  char* end = std::to_chars(line.begin() + 1, line.end() - 2, value).ptr;
  *end++ = '\r';
  *end++ = '\n';
  out.append(line.data(), static_cast<size_t>(end - line.data()));
}

inline void AppendBulk(std::string& out, std::string_view bytes) {
  AppendHeader(out, '$', static_cast<int64_t>(bytes.size()));
  out.append(bytes);
  out.push_back('\r');
  out.push_back('\n');
}

inline void AppendCommand(std::string& out, Args args) {
  AppendHeader(out, '*', static_cast<int64_t>(args.size()));
  for (const std::string_view arg : args) AppendBulk(out, arg);
}

inline void AppendCommand(std::string& out, std::initializer_list<std::string_view> args) {
  AppendCommand(out, Args(args.begin(), args.size()));
}

}  // namespace keyferry::resp

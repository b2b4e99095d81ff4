// Finds commands and replies in a stream of bytes, without copying or allocating.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <span>
#include <string_view>
#include <vector>

#include "core/base/status.h"

namespace keyferry::resp {

using Args = std::span<const std::string_view>;
using ArgList = std::initializer_list<std::string_view>;

inline constexpr int64_t kMaxCommandBytes = int64_t{2} << 30;
inline constexpr int64_t kMaxArgs = int64_t{1} << 26;
inline constexpr size_t kMaxLineBytes = 64 << 10;

enum class Scan { kDone, kNeedMore, kMalformed };

class CommandScanner {
 public:
  enum class Form {
    kArray,
    kInline,      // Words on a line, as Redis 2.6 sends SELECT. A blank line has no args.
    kAnnotation,  // An AOF line that starts with '#'. args()[0] is the line without its end.
  };

  // Looks at the command that `input` starts with. After kNeedMore, call again with the same
  // start and more bytes (they may have moved), or Reset; the bytes seen are not scanned again.
  Scan Next(std::string_view input);
  void Reset() { resume_args_ = 0; }

  // After kDone; views into the input.
  [[nodiscard]] Args args() const { return args_; }
  [[nodiscard]] std::string_view raw() const { return raw_; }
  [[nodiscard]] Form form() const { return form_; }
  // After kNeedMore, how large the command is known to be so far.
  [[nodiscard]] size_t least_size() const { return least_size_; }
  // After kMalformed.
  Status error() const { return {Code::kDamaged, problem_}; }

 private:
  Scan NextArray(std::string_view input);
  Scan NextLine(std::string_view input);
  Scan Malformed(const char* problem);

  std::vector<std::string_view> args_;
  std::string_view raw_;
  Form form_ = Form::kArray;
  const char* problem_ = "";
  // How far an unfinished array has been checked.
  int64_t resume_args_ = 0;
  size_t resume_position_ = 0;
  size_t least_size_ = 0;
};

struct Token {
  enum class Type : uint8_t { kStatus, kError, kInteger, kNil, kBulk, kArray };

  Type type = Type::kNil;
  int64_t number = 0;     // The integer, or the length of what follows the line.
  std::string_view text;  // Of a status or an error.
  size_t size = 0;        // Of the line. A bulk string's body is not part of it.
};

Scan ScanToken(std::string_view input, Token& token);

}  // namespace keyferry::resp

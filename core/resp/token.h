// Finds the lines of a RESP2 reply without copying.
#pragma once

#include <cstdint>
#include <string_view>

#include "core/resp/command.h"

namespace keyferry::resp {

struct Token {
  enum class Type : uint8_t { kStatus, kError, kInteger, kNil, kBulk, kArray };

  Type type = Type::kNil;
  int64_t number = 0;     // The integer, or the length of what follows the line.
  std::string_view text;  // Of a status or an error.
  size_t size = 0;        // Of the line. A bulk string's body is not part of it.
};

Scan ScanToken(std::string_view input, Token& token);

}  // namespace keyferry::resp

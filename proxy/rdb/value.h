// One value in RDB encoding, from a snapshot or a DUMP payload.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "proxy/base/status.h"
#include "proxy/io/file_system.h"

namespace keyferry::rdb {

enum class Kind { kString, kList, kSet, kSortedSet, kHash, kStream, kModule };

// As TYPE says it; "module" for a module's value.
std::string_view KindName(Kind kind);

// Views that it returns are valid until its next call. Any call may follow any other: each starts
// from the value's first byte.
class Value {
 public:
  [[nodiscard]] Kind kind() const;
  [[nodiscard]] uint8_t type() const;
  // The oldest RDB version whose servers know this encoding.
  [[nodiscard]] int needed_version() const;
  [[nodiscard]] bool has_field_deadlines() const;

  // The encoded bytes after the type, or nothing if there are more than `limit`.
  Result<std::optional<std::string_view>> Raw(size_t limit);
  // A string's content, or nothing if it is longer than `limit`.
  Result<std::optional<std::string_view>> String(size_t limit);
};

// A DUMP payload. The source must outlive it.
class Payload {
 public:
  // Checks the footer's checksum.
  static Result<std::unique_ptr<Payload>> Open(io::ByteSource& source, uint64_t size);
  static Result<std::unique_ptr<Payload>> Open(std::string_view bytes);
  Value& value();
};

// Appends type, raw value and footer as one RESP bulk string, fit for RESTORE.
void AppendPayloadBulk(std::string& out, uint8_t type, std::string_view raw, int version);

}  // namespace keyferry::rdb

// One value in RDB encoding, from a snapshot or a DUMP payload.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "core/base/status.h"
#include "core/io/file_system.h"
#include "core/rdb/encoding.h"
#include "core/rdb/input.h"
#include "core/rdb/visitor.h"

namespace keyferry::rdb {

// Views that it returns are valid until its next call. Any call may follow any other: each starts
// from the value's first byte. A sink or visitor must not call the value that is calling it.
class Value {
 public:
  explicit Value(Input& input) : input_(input) {}
  Value(const Value&) = delete;
  Value& operator=(const Value&) = delete;

  [[nodiscard]] Kind kind() const { return encoding_->kind; }
  [[nodiscard]] uint8_t type() const { return encoding_->type; }
  // The oldest RDB version whose servers know this encoding. Valkey's hash with field deadlines
  // gives kValkeyVersion, and those servers do not know the encodings that give 12 to 14.
  [[nodiscard]] int needed_version() const { return encoding_->version; }
  [[nodiscard]] bool has_field_deadlines() const {
    return kind() == Kind::kHash && encoding_->extra != Extra::kNone;
  }
  [[nodiscard]] bool has_idempotency() const {
    return kind() == Kind::kStream && encoding_->has_idempotency();
  }

  // The encoded bytes after the type, or nothing if there are more than `limit`.
  Result<std::optional<std::string_view>> Raw(size_t limit);
  // A string's content, or nothing if it is longer than `limit`.
  Result<std::optional<std::string_view>> String(size_t limit);

  // The encoded bytes after the type, however many, in flat memory.
  Result<uint64_t> RawSize();
  Status PassRaw(const PieceSink& sink);
  // The same without going back, for an RDB that cannot be read twice. Only as the first call.
  Status PassRawOnce(const PieceSink& sink);

  // Holds one element or packed node at a time. kFailed for a module's value, unless it is a
  // vector set.
  Status Decode(Visitor& visitor);
  // The name of a module value's data type, as TYPE says it.
  Result<std::string> Module();
  Result<bool> IsVectorSet();

 private:
  friend class Reader;
  friend class Payload;

  // The input stands at the first byte of a new value.
  void Start(const Encoding& encoding);
  // Leaves the input past the last byte.
  Status Finish();
  // Learns where the value ends, unless it is longer than `limit`.
  Status FindEnd(uint64_t limit);

  Input& input_;
  const Encoding* encoding_ = nullptr;
  uint64_t start_ = 0;
  std::optional<uint64_t> end_;
  std::string scratch_;
};

// A DUMP payload. The source must outlive it.
class Payload {
 public:
  // Checks the footer's checksum, if it has one.
  static Result<std::unique_ptr<Payload>> Open(io::ByteSource& source, uint64_t size);
  static Result<std::unique_ptr<Payload>> Open(std::string_view bytes);
  Value& value() { return value_; }
  // The RDB version of the server that made it.
  [[nodiscard]] int version() const { return version_; }

 private:
  explicit Payload(Input body) : input_(std::move(body)) {}
  static Result<std::unique_ptr<Payload>> Check(Input whole, Input body, uint64_t size);

  Input input_;
  Value value_{input_};
  int version_ = 0;
};

// What a payload has besides the raw value: type, version and checksum.
inline constexpr size_t kPayloadOverheadBytes = 11;

// Whether a server that writes RDB `version` takes these bytes in a RESTORE as they are.
bool IsPayloadFor(std::string_view payload, int version);

// Appends type, raw value and footer as one RESP bulk string, fit for RESTORE.
void AppendPayloadBulk(std::string& out, uint8_t type, std::string_view raw, int version);
// The same payload in pieces and without RESP framing: RawSize() + kPayloadOverheadBytes in all.
Status PassPayload(Value& value, int version, const PieceSink& sink);

}  // namespace keyferry::rdb

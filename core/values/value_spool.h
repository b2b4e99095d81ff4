// Values kept on disk as DUMP payloads, which no server had to dump.
#pragma once

#include <memory>
#include <string>

#include "core/io/file_system.h"
#include "core/rdb/value.h"
#include "core/values/fingerprint.h"

namespace keyferry::values {

// The slices that it gives are valid for as long as it lives.
class ValueSpool {
 public:
  ValueSpool(io::FileSystem& files, std::string dir) : files_(files), dir_(std::move(dir)) {}

  // From an RDB of that version, in one pass.
  Result<io::FileSlice> Save(rdb::Value& value, int version);
  // From a server, a page at a time; kRetry if the key is missing, or is seen to change.
  // kUnsupported for what pages do not tell in full: a stream, an array, a module's value, or a
  // hash with deadlines on its fields.
  Result<io::FileSlice> SaveLive(const Caller& call, std::string_view key, resp::Version server);

 private:
  class Encoder;

  [[nodiscard]] uint64_t size() const { return written_ + buffer_.size(); }
  Status Append(std::string_view bytes);
  Status Flush();
  Result<io::FileSlice> EndPayload(uint64_t start, int version);

  io::FileSystem& files_;
  std::string dir_;
  std::unique_ptr<io::File> file_;
  uint64_t written_ = 0;
  std::string buffer_;
};

}  // namespace keyferry::values

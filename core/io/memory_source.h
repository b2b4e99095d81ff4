#pragma once

#include "core/io/file_system.h"

namespace keyferry::io {

// Bytes that somebody else holds, for as long as this lives.
class MemorySource final : public ByteSource {
 public:
  explicit MemorySource(std::string_view bytes) : bytes_(bytes) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    return position < bytes_.size() ? bytes_.copy(buffer.data(), buffer.size(), position) : 0;
  }

 private:
  std::string_view bytes_;
};

}  // namespace keyferry::io

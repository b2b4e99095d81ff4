// For the tests of proxy/rdb: sources, hand-made bytes, and a dump's content as JSON.
#pragma once

#include <algorithm>
#include <nlohmann/json.hpp>
#include <string>

#include "core/rdb/reader.h"

namespace keyferry::rdb::test {

// Gives at most `step` bytes a read, and notes what was asked of it.
class SteppedSource : public io::ByteSource {
 public:
  explicit SteppedSource(std::string bytes, size_t step = SIZE_MAX)
      : bytes_(std::move(bytes)), step_(step) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    largest_buffer = std::max(largest_buffer, buffer.size());
    if (position >= bytes_.size()) {
      asked_past_end = true;
      return size_t{0};
    }
    const size_t count = bytes_.copy(buffer.data(), std::min(buffer.size(), step_), position);
    bytes_read += count;
    return count;
  }

  size_t largest_buffer = 0;
  size_t bytes_read = 0;
  bool asked_past_end = false;

 private:
  std::string bytes_;
  size_t step_;
};

// A value in the form of the expected results: `value`, and `field_deadlines_ms` if it has any.
Result<nlohmann::json> DescribeValue(Value& value);
// `keys` by "db:key", `function_libraries` and `modules`.
Result<nlohmann::json> DescribeDump(io::ByteSource& source);

}  // namespace keyferry::rdb::test

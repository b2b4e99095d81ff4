// A window on RDB bytes that reads the format's numbers and can go back.
#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <string>
#include <string_view>

#include "core/base/status.h"
#include "core/io/file_system.h"

namespace keyferry::rdb {

// Takes a long run of bytes piece by piece. A piece is valid only during the call.
using PieceSink = std::function<Status(std::string_view piece)>;

// `bytes` is at most eight long.
constexpr uint64_t LittleEndian(std::string_view bytes) {
  uint64_t value = 0;
  for (size_t i = bytes.size(); i-- > 0;) value = value << 8 | static_cast<uint8_t>(bytes[i]);
  return value;
}

inline void AppendLittleEndian(std::string& out, uint64_t value, size_t size) {
  for (size_t i = 0; i < size; ++i) out.push_back(static_cast<char>(value >> (8 * i)));
}

constexpr uint64_t BigEndian(std::string_view bytes) {
  uint64_t value = 0;
  for (const char byte : bytes) value = value << 8 | static_cast<uint8_t>(byte);
  return value;
}

// `value` as a two's complement number of `bits` bits.
constexpr int64_t SignExtend(uint64_t value, size_t bits) {
  return static_cast<int64_t>(value << (64 - bits)) >> (64 - bits);
}

// The first failure sticks until the next Seek, and reads then give zeros and empty views. So a
// caller reads a group of fields and checks once; a loop must check each time round.
class Input {
 public:
  static constexpr uint64_t kNoEnd = std::numeric_limits<uint64_t>::max();
  static constexpr size_t kWindowBytes = 256 << 10;

  // Sees no byte from `end` on.
  Input(io::ByteSource& source, uint64_t end, size_t window_bytes = kWindowBytes)
      : source_(&source), source_end_(end), window_bytes_(window_bytes) {}
  explicit Input(std::string_view bytes)
      : begin_(bytes.data()), next_(begin_), end_(begin_ + bytes.size()), filled_(end_) {}

  // A second, small window on the same bytes.
  [[nodiscard]] Input Fork() const;

  [[nodiscard]] bool ok() const { return status_.ok(); }
  const Status& status() const { return status_; }
  void Fail(Status error);
  void Damaged(std::string_view problem);

  [[nodiscard]] uint64_t position() const { return base_ + static_cast<size_t>(next_ - begin_); }
  void Seek(uint64_t target);
  // Bytes from here on are likely to be read again: hold them while they are few.
  void Mark() { mark_ = position(); }

  // Valid until the next read. Holds all `size` bytes in memory, so the caller bounds it.
  std::string_view Take(size_t size) {
    if (size > available() && !Fill(size)) [[unlikely]] {
      return {};
    }
    next_ += size;
    return {next_ - size, size};
  }
  void Skip(uint64_t size) {
    if (size > available()) [[unlikely]] {
      return SkipFar(size);
    }
    next_ += size;
  }
  Status Pass(uint64_t size, const PieceSink& sink);
  // Whether `size` more bytes exist. Asked before allocating for a length that may be a lie.
  bool Confirm(uint64_t size);

  uint8_t Byte() {
    if (next_ == end_ && !Fill(1)) [[unlikely]] {
      return 0;
    }
    return static_cast<uint8_t>(*next_++);
  }
  uint64_t Fixed(size_t size) { return LittleEndian(Take(size)); }
  uint64_t Length() { return LengthAfter(Byte()); }
  uint64_t LengthAfter(uint8_t first) { return first < 0x40 ? first : LongLength(first); }

  // Call before the first read. Each byte is summed once, in large runs, as it leaves the window.
  void EnableChecksum() { summed_ = 0; }
  // The CRC64 of everything before position().
  uint64_t Checksum();
  // With the checksum enabled: gives `tee` each byte from position() on, up to the next call.
  void Tee(std::function<void(std::string_view)> tee);

 private:
  [[nodiscard]] size_t available() const { return static_cast<size_t>(end_ - next_); }
  [[nodiscard]] uint64_t window_end() const {
    return base_ + static_cast<size_t>(filled_ - begin_);
  }
  bool Fill(size_t size);
  void MakeRoom(size_t size);
  size_t ReadSource(uint64_t at, std::span<char> buffer);
  void SkipFar(uint64_t size);
  void EmptyWindowAt(uint64_t target);
  void SumUpTo(uint64_t target);
  uint64_t LongLength(uint8_t first);
  void Truncated();

  io::ByteSource* source_ = nullptr;  // Null if the window is all there is.
  uint64_t source_end_ = 0;
  size_t window_bytes_ = 0;
  std::unique_ptr<char[]> buffer_;
  size_t capacity_ = 0;

  uint64_t base_ = 0;  // The position of begin_.
  const char* begin_ = nullptr;
  const char* next_ = nullptr;
  const char* end_ = nullptr;  // filled_, or next_ after a failure.
  const char* filled_ = nullptr;
  uint64_t mark_ = kNoEnd;

  uint64_t summed_ = kNoEnd;  // Never before base_.
  uint64_t checksum_ = 0;
  std::function<void(std::string_view)> tee_;
  Status status_;
};

}  // namespace keyferry::rdb

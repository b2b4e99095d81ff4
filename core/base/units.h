// The quantities that must not be mixed up.
#pragma once

#include <chrono>
#include <compare>
#include <cstdint>

namespace keyferry {

// A position in a source's replication stream: the count of bytes up to it.
class Offset {
 public:
  constexpr Offset() = default;
  constexpr explicit Offset(int64_t value) : value_(value) {}

  [[nodiscard]] constexpr int64_t value() const { return value_; }
  constexpr Offset operator+(int64_t bytes) const { return Offset(value_ + bytes); }
  constexpr int64_t operator-(Offset earlier) const { return value_ - earlier.value_; }
  constexpr auto operator<=>(const Offset&) const = default;

 private:
  int64_t value_ = 0;
};

// Names one full sync and the stream that follows it. Offsets compare only within an epoch.
enum class Epoch : uint64_t { kNone = 0 };

struct StreamPoint {
  Epoch epoch = Epoch::kNone;
  Offset offset;
  bool operator==(const StreamPoint&) const = default;
};

using Db = uint32_t;

using Millis = std::chrono::milliseconds;
using SteadyTime = std::chrono::steady_clock::time_point;
// Unix time by somebody's wall clock. A deadline is one by the source's.
using WallTime = std::chrono::sys_time<Millis>;
using Deadline = WallTime;

constexpr WallTime FromUnixMs(int64_t ms) { return WallTime(Millis(ms)); }
constexpr int64_t ToUnixMs(WallTime time) { return time.time_since_epoch().count(); }

}  // namespace keyferry

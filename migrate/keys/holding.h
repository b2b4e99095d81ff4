// A held deadline is the real one plus a bias. The target cannot expire the key, and the real
// deadline can be read back from the target alone.
#pragma once

#include <algorithm>
#include <cstdint>

#include "proxy/base/units.h"

namespace keyferry::migrate {

class Bias {
 public:
  constexpr Bias(int bias_bits, int range_bits)
      : bias_(int64_t{1} << bias_bits), range_(int64_t{1} << range_bits) {}

  [[nodiscard]] constexpr int64_t bias() const { return bias_; }
  [[nodiscard]] constexpr int64_t range() const { return range_; }
  [[nodiscard]] constexpr bool CanHold(Deadline real) const { return ToUnixMs(real) < range_; }
  [[nodiscard]] constexpr bool IsHeld(Deadline stored) const {
    return ToUnixMs(stored) >= bias_ && ToUnixMs(stored) - bias_ < range_;
  }
  [[nodiscard]] constexpr Deadline Hold(Deadline real) const {
    return FromUnixMs(bias_ + std::max<int64_t>(ToUnixMs(real), 0));
  }
  [[nodiscard]] constexpr Deadline Real(Deadline stored) const {
    return IsHeld(stored) ? stored - Millis(bias_) : stored;
  }

 private:
  int64_t bias_;
  int64_t range_;
};

// Deadlines up to the year 10889 can be held.
inline constexpr Bias kKeyBias(62, 48);
// Hash-field deadlines must stay below 2^46. Those up to the year 2248 can be held.
inline constexpr Bias kFieldBias(45, 43);

}  // namespace keyferry::migrate

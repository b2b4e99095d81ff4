// A held deadline is the real one plus a bias. The target cannot expire the key, and the real
// deadline can be read back from the target alone.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string_view>

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry {

class HoldBias {
 public:
  constexpr HoldBias(int bias_bits, int range_bits)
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
inline constexpr HoldBias kKeyBias(62, 48);
// Hash-field deadlines must stay below 2^46. Those up to the year 2248 can be held.
inline constexpr HoldBias kFieldBias(45, 43);

// A key, or one field of a hash.
struct Expiring {
  Db db;  // The source's.
  std::string_view key;
  std::optional<std::string_view> field;

  [[nodiscard]] const HoldBias& bias() const { return field ? kFieldBias : kKeyBias; }
};

// The error for a real deadline that lies among the held ones.
Status LooksHeld(const Expiring& what, Deadline real);

// Which deadlines are held: those up to these times.
struct HoldRule {
  Deadline keys_until = Deadline::min();
  Deadline fields_until = Deadline::min();

  [[nodiscard]] bool Holds(const Expiring& what, Deadline real) const {
    return what.bias().CanHold(real) && real <= (what.field ? fields_until : keys_until);
  }
};

class DeadlinePolicy {
 public:
  virtual ~DeadlinePolicy() = default;
  // The deadline to write for `real`.
  virtual Result<Deadline> Place(const Expiring& what, Deadline real) = 0;
  // Time may have passed since the last call.
  virtual void Tick() {}
};

// For a copy that no stream follows.
class RealDeadlines final : public DeadlinePolicy {
 public:
  Result<Deadline> Place(const Expiring& /*what*/, Deadline real) override { return real; }
};

}  // namespace keyferry

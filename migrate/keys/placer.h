// How a deadline is written to the target.
#pragma once

#include <optional>
#include <string_view>

#include "migrate/keys/holding.h"
#include "proxy/base/status.h"

namespace keyferry::migrate {

// A key, or one field of a hash.
struct Expiring {
  Db db;  // The source's.
  std::string_view key;
  std::optional<std::string_view> field;

  [[nodiscard]] const Bias& bias() const { return field ? kFieldBias : kKeyBias; }
};

// The error for a real deadline that lies among the held ones.
Status LooksHeld(const Expiring& what, Deadline real);

class Placer {
 public:
  virtual ~Placer() = default;
  // The deadline to write for `real`.
  virtual Result<Deadline> Place(const Expiring& what, Deadline real) = 0;
  // Time may have passed since the last call.
  virtual void Tick() {}
};

// For a copy that no stream follows.
class RealDeadlines final : public Placer {
 public:
  Result<Deadline> Place(const Expiring& /*what*/, Deadline real) override { return real; }
};

}  // namespace keyferry::migrate

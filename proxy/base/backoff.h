#pragma once

#include <algorithm>

#include "proxy/base/units.h"

namespace keyferry {

// Pauses between attempts, doubling from `first` up to `longest`.
class Backoff {
 public:
  Backoff(Millis first, Millis longest) : first_(first), longest_(longest), next_(first) {}

  Millis Next() {
    const Millis pause = next_;
    next_ = std::min(next_ * 2, longest_);
    return pause;
  }
  void Reset() { next_ = first_; }

 private:
  Millis first_;
  Millis longest_;
  Millis next_;
};

}  // namespace keyferry

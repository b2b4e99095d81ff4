// A cursor means nothing on the other side. So each one that a client gets is marked with the
// number of switches, in bits that servers leave unused, and one from before a switch starts over.
#pragma once

#include <string>
#include <string_view>

#include "core/base/text.h"

namespace keyferry::gateway {

class ScanCursors {
 public:
  void SetSwitches(uint64_t switches) {
    mark_ = switches % kMarks + 1;
    wide_ = false;
  }

  std::string ForClient(std::string_view cursor) {
    const uint64_t number = ParseInt<uint64_t>(cursor).value_or(0);
    wide_ |= number >> kShift != 0;
    return number == 0 || wide_ ? std::string(cursor) : std::to_string(number | mark_ << kShift);
  }

  [[nodiscard]] std::string ForServer(std::string_view cursor) const {
    const uint64_t number = ParseInt<uint64_t>(cursor).value_or(0);
    const uint64_t mark = number >> kShift;
    if (mark == 0 || mark > kMarks || wide_) return std::string(cursor);
    return std::to_string(mark == mark_ ? number - (mark << kShift) : 0);
  }

 private:
  // A marked cursor stays below 2^53, since some clients keep it in a double.
  static constexpr int kShift = 46;
  static constexpr uint64_t kMarks = 127;

  uint64_t mark_ = 1;
  bool wide_ = false;  // This side uses those bits, so its cursors pass as they are.
};

}  // namespace keyferry::gateway

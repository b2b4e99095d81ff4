// Key names as the target has them, where --key-prefix puts something before each, or where the
// way back takes that off again. Keys of keyferry's own keep their names.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/resp/slot.h"

namespace keyferry {

// Every key and function library of keyferry's own on a target starts with this.
inline constexpr std::string_view kOwnPrefix = "__keyferry__";

struct KeyPrefix {
  std::string text;
  bool removed = false;  // The source's names have it, and the target's do not.

  [[nodiscard]] bool empty() const { return text.empty(); }
  [[nodiscard]] std::string OnTarget(std::string_view key) const;
  // Nothing for a name on the target that no key of the source would be given.
  [[nodiscard]] std::optional<std::string> OnSource(std::string_view name) const;
  [[nodiscard]] Slot TargetSlot(std::string_view key) const {
    return empty() ? SlotOf(key) : SlotOf(OnTarget(key));
  }
  // Appends the commands in `bytes`, each with the target's names for its keys.
  void AppendRenamed(std::string& out, std::string_view bytes) const;
};

}  // namespace keyferry

// Cluster hash slots.
#pragma once

#include <bitset>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace keyferry {

inline constexpr size_t kSlots = 16384;

enum class Slot : uint16_t {};
using SlotSet = std::bitset<kSlots>;

constexpr size_t Index(Slot slot) { return static_cast<size_t>(slot); }
inline SlotSet AllSlots() { return SlotSet().set(); }

Slot SlotOf(std::string_view key);
// Text that, between braces, puts a key in `slot`.
std::string TagFor(Slot slot);

// "0-5460,6000"; empty for no slots.
std::string FormatSlots(const SlotSet& slots);
std::optional<SlotSet> ParseSlots(std::string_view text);

}  // namespace keyferry

#include "core/resp/slot.h"

#include <array>

#include "core/base/text.h"

namespace keyferry {
namespace {

// CRC16/XMODEM.
constexpr auto kCrcTable = [] {
  std::array<uint16_t, 256> table{};
  for (unsigned byte = 0; byte < table.size(); ++byte) {
    unsigned crc = byte << 8;
    for (int bit = 0; bit < 8; ++bit) crc = (crc << 1) ^ ((crc & 0x8000) != 0 ? 0x1021 : 0);
    table[byte] = static_cast<uint16_t>(crc);
  }
  return table;
}();

}  // namespace

Slot SlotOf(std::string_view key) {
  if (const size_t open = key.find('{'); open != std::string_view::npos) {
    const size_t close = key.find('}', open);
    if (close != std::string_view::npos && close > open + 1) {
      key = key.substr(open + 1, close - open - 1);
    }
  }
  uint16_t crc = 0;
  for (const char c : key) {
    crc = static_cast<uint16_t>(crc << 8) ^ kCrcTable[(crc >> 8) ^ static_cast<uint8_t>(c)];
  }
  return static_cast<Slot>(crc % kSlots);
}

std::string TagFor(Slot slot) {
  // Every slot is reached by a number below 110,000.
  for (int number = 0;; ++number) {
    std::string tag = std::to_string(number);
    if (SlotOf(tag) == slot) return tag;
  }
}

std::string FormatSlots(const SlotSet& slots) {
  std::string text;
  for (size_t slot = 0; slot < kSlots; ++slot) {
    if (!slots[slot]) continue;
    const size_t first = slot;
    while (slot + 1 < kSlots && slots[slot + 1]) ++slot;
    if (!text.empty()) text += ',';
    text += std::to_string(first);
    if (slot > first) text.append("-").append(std::to_string(slot));
  }
  return text;
}

std::optional<SlotSet> ParseSlots(std::string_view text) {
  SlotSet slots;
  if (text.empty()) return slots;
  for (const std::string_view range : Split(text, ',')) {
    const auto ends = Split(range, '-');
    const auto first = ParseInt<size_t>(ends.front());
    const auto last = ParseInt<size_t>(ends.back());
    if (ends.size() > 2 || !first || !last || *first > *last || *last >= kSlots) {
      return std::nullopt;
    }
    slots |= AllSlots() >> (kSlots - (*last - *first + 1)) << *first;
  }
  return slots;
}

}  // namespace keyferry

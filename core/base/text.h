// Reading numbers out of peers' bytes, and showing those bytes safely.
#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace keyferry {

// The whole of `text` as a number, or nothing.
template <typename Int = int64_t>
std::optional<Int> ParseInt(std::string_view text, int base = 10) {
  Int value{};
  const char* end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, value, base);
  if (error != std::errc() || stop != end) return std::nullopt;
  return value;
}

constexpr char ToLower(char c) { return c >= 'A' && c <= 'Z' ? static_cast<char>(c + 32) : c; }

constexpr bool EqualsIgnoreCase(std::string_view a, std::string_view b) {
  if (a.size() != b.size()) return false;
  for (size_t i = 0; i < a.size(); ++i) {
    if (ToLower(a[i]) != ToLower(b[i])) return false;
  }
  return true;
}

// Empty pieces are kept.
std::vector<std::string_view> Split(std::string_view text, char separator);

// Valid UTF-8 with no control characters: any other byte becomes \xHH.
std::string Printable(std::string_view bytes);
// A key or other peer's text for a message: printable, in quotes, cut after 200 bytes.
std::string Quote(std::string_view bytes);

inline bool Contains(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}
std::string Hex(std::string_view bytes);
// "1.5 MiB".
std::string FormatBytes(uint64_t bytes);
// From the system's entropy; for names that must not collide.
uint64_t RandomId();

}  // namespace keyferry

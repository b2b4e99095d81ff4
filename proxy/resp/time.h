// The reply to TIME.
#pragma once

#include <chrono>
#include <optional>
#include <string_view>

#include "proxy/base/text.h"

namespace keyferry::resp {

// Its two parts as Unix time.
inline std::optional<std::chrono::microseconds> ParseTime(std::string_view seconds,
                                                          std::string_view micros) {
  // Far enough for any clock, and near enough for microseconds to fit.
  constexpr uint64_t kMaxUnixSeconds = uint64_t{1} << 40;
  const auto whole = ParseInt<uint64_t>(seconds);
  const auto part = ParseInt<uint32_t>(micros);
  if (!whole || !part || *whole > kMaxUnixSeconds) return std::nullopt;
  return std::chrono::seconds(*whole) + std::chrono::microseconds(*part);
}

}  // namespace keyferry::resp

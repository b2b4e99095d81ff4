// Phrases that several messages share.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace keyferry::migrate {

inline constexpr std::string_view kProxyWarning =
    "the target is a proxy: transactions are not atomic, deadlines are not held, and lost, extra "
    "or earlier keys go unnoticed; run `keyferry verify` before the cutover";

inline std::string KeysInWords(uint64_t count) {
  return std::to_string(count) + (count == 1 ? " key" : " keys");
}

}  // namespace keyferry::migrate

// Phrases that several messages share.
#pragma once

#include <cstdint>
#include <string>

namespace keyferry::migrate {

inline std::string KeysInWords(uint64_t count) {
  return std::to_string(count) + (count == 1 ? " key" : " keys");
}

}  // namespace keyferry::migrate

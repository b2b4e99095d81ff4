#pragma once

#include <isa-l/crc64.h>

#include <cstdint>
#include <string_view>

namespace keyferry {

// Redis's CRC64 of `bytes`, continuing from `crc`.
inline uint64_t Crc64(std::string_view bytes, uint64_t crc = 0) {
  return ~crc64_jones_refl(~crc, reinterpret_cast<const unsigned char*>(bytes.data()),
                           bytes.size());
}

}  // namespace keyferry

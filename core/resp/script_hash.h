#pragma once

#include <openssl/sha.h>

#include <array>

#include "core/base/text.h"

namespace keyferry::resp {

// The name by which EVALSHA calls a script.
inline std::string ScriptHash(std::string_view body) {
  std::array<unsigned char, SHA_DIGEST_LENGTH> digest{};
  SHA1(reinterpret_cast<const unsigned char*>(body.data()), body.size(), digest.data());
  return Hex({reinterpret_cast<const char*>(digest.data()), digest.size()});
}

}  // namespace keyferry::resp

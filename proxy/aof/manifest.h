// The manifest of a multi-part AOF, as Redis 7 and Valkey read and write it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::aof {

inline constexpr size_t kMaxManifestBytes = 64 << 20;

struct ManifestEntry {
  enum class Type : char { kBase = 'b', kHistory = 'h', kIncr = 'i' };

  std::string name;
  int64_t seq = 0;
  Type type = Type::kIncr;
  std::optional<Offset> start_offset;
  std::optional<Offset> end_offset;

  bool operator==(const ManifestEntry&) const = default;
};

// In the order of the lines.
using Manifest = std::vector<ManifestEntry>;

// kDamaged, with the line's number, for whatever Redis would refuse.
Result<Manifest> ParseManifest(std::string_view text);
std::string FormatManifest(const Manifest& manifest);

}  // namespace keyferry::aof

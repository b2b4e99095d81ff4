// Stream ids as commands and replies write them.
#pragma once

#include <fmt/core.h>

#include <optional>
#include <string>
#include <string_view>

#include "core/base/text.h"
#include "core/rdb/visitor.h"

namespace keyferry::values {

inline std::string IdText(rdb::StreamId id) { return fmt::format("{}-{}", id.ms, id.sequence); }

inline std::optional<rdb::StreamId> ParseId(std::string_view text) {
  const size_t dash = text.find('-');
  if (dash == std::string_view::npos) return std::nullopt;
  const auto ms = ParseInt<uint64_t>(text.substr(0, dash));
  const auto sequence = ParseInt<uint64_t>(text.substr(dash + 1));
  if (!ms || !sequence) return std::nullopt;
  return rdb::StreamId{*ms, *sequence};
}

// Nothing after the highest possible id.
inline std::optional<rdb::StreamId> IdAfter(rdb::StreamId id) {
  if (++id.sequence == 0 && ++id.ms == 0) return std::nullopt;
  return id;
}

}  // namespace keyferry::values

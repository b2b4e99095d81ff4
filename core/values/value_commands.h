// What rebuilding and reading values have in common: the releases that they depend on, and stream
// ids as commands and replies write them.
#pragma once

#include <fmt/core.h>

#include <optional>
#include <string>
#include <string_view>

#include "core/base/text.h"
#include "core/rdb/visitor.h"
#include "core/resp/info.h"

namespace keyferry::values {

inline constexpr resp::Version kScanSince{2, 8};
inline constexpr resp::Version kStreamsSince{5, 0};
inline constexpr resp::Version kCreateConsumerSince{6, 2};
inline constexpr resp::Version kStreamCountersSince{7, 0};
inline constexpr resp::Version kIdempotencySince{8, 6, 2};  // That of XIDMPRECORD.
inline constexpr resp::Version kReleasedEntriesSince{8, 8};
inline constexpr resp::Version kArraysSince{8, 8};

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

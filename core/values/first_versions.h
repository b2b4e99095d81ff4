// The releases that brought what rebuilding and reading values depend on.
#pragma once

#include "core/resp/info.h"

namespace keyferry::values {

inline constexpr resp::Version kScanSince{2, 8};
inline constexpr resp::Version kStreamsSince{5, 0};
inline constexpr resp::Version kCreateConsumerSince{6, 2};
inline constexpr resp::Version kStreamCountersSince{7, 0};
inline constexpr resp::Version kIdempotencySince{8, 6, 2};  // That of XIDMPRECORD.
inline constexpr resp::Version kReleasedEntriesSince{8, 8};
inline constexpr resp::Version kArraysSince{8, 8};

}  // namespace keyferry::values

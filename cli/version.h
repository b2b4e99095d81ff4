#pragma once

#include <string_view>

namespace keyferry::cli {

// "0.1.0 (commit 0123456789ab)". The build writes the definition; see version.cmake.
std::string_view Version();

}  // namespace keyferry::cli

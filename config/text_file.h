// Small text files as editors and Windows shells save them.
#pragma once

#include <string>
#include <string_view>

#include "config/parsed.h"

namespace keyferry::config {

inline constexpr size_t kMaxTextFileBytes = size_t{1} << 20;

// UTF-16 and UTF-32 become UTF-8, a byte-order mark goes, and every line ends in \n.
// Bytes of a legacy code page pass as they are: see IsUtf8.
Parsed<std::string> DecodeText(std::string_view bytes);
// Reads and decodes a file or a pipe. A problem starts with the path.
Parsed<std::string> ReadTextFile(const std::string& path);
bool IsUtf8(std::string_view text);
// Text that is not UTF-8 is taken to be Windows-1252, in which spreadsheets save.
std::string FromLegacyIfNeeded(std::string_view text);

}  // namespace keyferry::config

// Figures and tables for people.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "core/base/units.h"

namespace keyferry::cli {

// "1,234,567".
std::string FormatCount(uint64_t count);
// "1 key", "2,000 keys".
std::string Counted(uint64_t count, std::string_view noun);
// "850 ms", "12.3 s", "4m 05s", "2h 10m".
std::string FormatDuration(Millis duration);
// "[#####---------------]  25%".
std::string ProgressBar(uint64_t done, uint64_t total);
// Columns two spaces apart, with cells made printable. `alignment` has an l or r for each column.
std::string FormatTable(std::vector<std::vector<std::string>> rows, std::string_view alignment);

}  // namespace keyferry::cli

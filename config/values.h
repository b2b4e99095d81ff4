// Numbers, sizes, times and choices as people write them. Letter case and outer blanks are free.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "config/parsed.h"

namespace keyferry::config {

std::string_view Trim(std::string_view text);
std::string Lowercase(std::string_view text);
// The trimmed pieces between commas. Empty ones are kept.
std::vector<std::string_view> CommaSeparated(std::string_view text);
// `text` in quotes for a message, or a stand-in if it could be an address with a password.
std::string Shown(std::string_view text);
size_t EditDistance(std::string_view from, std::string_view to);
// The candidate that takes the fewest edits to reach from `word`.
std::string_view Nearest(std::string_view word, const std::vector<std::string_view>& candidates);

// true, yes, on, 1 and their opposites.
Parsed<bool> ParseBool(std::string_view text);
Parsed<uint64_t> ParseNumber(std::string_view text, uint64_t lowest, uint64_t highest);
// "64mb", "1.5 GiB". As in redis.conf, 1k is 1000 bytes and 1kb is 1024.
Parsed<uint64_t> ParseSize(std::string_view text);
// "250ms", "1.5 s", "1h30m", up to a year. A bare number counts in `bare_unit`.
Parsed<std::chrono::milliseconds> ParseDuration(
    std::string_view text, std::chrono::milliseconds bare_unit = std::chrono::seconds(1));
// Expands a leading "~/", which no shell has done for a config file.
Parsed<std::string> ParsePath(std::string_view text);

// The position of `text` among `names`.
Parsed<size_t> FindChoice(std::string_view text, const std::vector<std::string_view>& names);

}  // namespace keyferry::config

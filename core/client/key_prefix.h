// --key-prefix. Keys go by the source's names everywhere but on the wire to the target. Keys of
// keyferry's own have no prefix.
#pragma once

#include <string>
#include <string_view>

#include "core/resp/slot.h"

namespace keyferry {

// Keys and function libraries of keyferry's own start with this.
inline constexpr std::string_view kOwnPrefix = "__keyferry__";

Slot SlotOf(std::string_view prefix, std::string_view key);
// Appends the commands in `bytes`, with the prefix before each of their keys.
void AppendPrefixed(std::string& out, std::string_view prefix, std::string_view bytes);
// False for a key that lacks the prefix, and so is someone else's.
bool StripPrefix(std::string_view prefix, std::string_view& key);

}  // namespace keyferry

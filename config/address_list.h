// Lists of servers as people keep them.
#pragma once

#include <string_view>
#include <vector>

#include "config/address.h"

namespace keyferry::config {

// `text` is decoded UTF-8. Addresses stand between line ends, blanks, commas or semicolons, with or
// without quotes or a list's dashes, or in a table whose header names its host and port columns.
// `#` starts a comment. Anything else is a problem, naming the line but not its text.
Parsed<std::vector<Address>> ParseAddressList(std::string_view text);

}  // namespace keyferry::config

// Tables as spreadsheets, wikis and people save them.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/parsed.h"

namespace keyferry::config {

struct Table {
  struct Row {
    int line = 0;
    std::vector<std::string> cells;  // One for each title, trimmed and without its quotes.
  };

  int header_line = 0;
  std::vector<std::string> titles;  // In lower case, with a dash for each blank or underscore.
  std::vector<Row> rows;

  [[nodiscard]] std::optional<size_t> Find(std::string_view title) const;
};

// What word processors and web pages leave in pasted text becomes a blank.
std::string WithoutInvisibles(std::string_view text);

// `text` is decoded. The header is the first line that some separator divides into titles which
// `is_header` accepts, and what is above it is passed over. So are blank rows, rules and comments.
// Nothing if there is no header. A problem starts with its line, and quotes no cell.
Parsed<std::optional<Table>> ParseTable(std::string_view text,
                                        const std::function<bool(const Table&)>& is_header);

// HOST:PORT from two cells, of which the port may be empty or as in "6379.0". A `host` that is an
// address already stays as it is.
std::string JoinHostAndPort(const std::string& host, std::string_view port);

}  // namespace keyferry::config

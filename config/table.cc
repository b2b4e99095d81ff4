#include "config/table.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "config/address.h"
#include "config/values.h"

namespace keyferry::config {
namespace {

constexpr int kMostLinesAboveHeader = 50;
// A blank stands for any run of them.
constexpr std::string_view kCellSeparators = ",;\t| ";

class RowReader {
 public:
  RowReader(std::string_view text, int line, char separator)
      : text_(text), line_(line), separator_(separator) {}

  [[nodiscard]] bool at_end() const { return text_.empty(); }

  // A comment gives no cells.
  Parsed<Table::Row> Next() {
    Table::Row row{line_++};
    const std::string_view first_line = text_.substr(0, text_.find('\n'));
    if (const std::string_view start = Trim(first_line);
        start.starts_with('#') || start.starts_with("\"#") || start.starts_with("```")) {
      text_.remove_prefix(std::min(first_line.size() + 1, text_.size()));
      return row;
    }
    for (char end = separator_; end != '\n';) {
      if (!ReadCell(row.cells.emplace_back()))
        return Problem{fmt::format("line {}: a quote is opened and never closed", row.line)};
      end = text_.empty() ? '\n' : text_.front();
      text_.remove_prefix(text_.empty() ? 0 : 1);
    }
    return row;
  }

 private:
  [[nodiscard]] bool Divides(char c) const {
    return c == separator_ || (separator_ == ' ' && c == '\t');
  }

  bool ReadCell(std::string& cell) {
    text_.remove_prefix(
        std::min(text_.find_first_not_of(separator_ == '\t' ? " " : " \t"), text_.size()));
    // Within quotes, two of them stand for one.
    for (bool first = true; text_.starts_with('"'); first = false) {
      const size_t closing = text_.find('"', 1);
      if (closing == std::string_view::npos) return false;
      cell.append(first ? "" : "\"").append(text_.substr(1, closing - 1));
      line_ += static_cast<int>(std::ranges::count(text_.substr(0, closing), '\n'));
      text_.remove_prefix(closing + 1);
    }
    for (; !text_.empty() && text_.front() != '\n' && !Divides(text_.front());
         text_.remove_prefix(1))
      cell += text_.front();
    cell = std::string(Trim(cell));
    if (cell.size() > 1 && (cell.front() == '\'' || cell.front() == '`') &&
        cell.back() == cell.front())
      cell = cell.substr(1, cell.size() - 2);
    return true;
  }

  std::string_view text_;
  int line_;
  char separator_;
};

std::string TitleOf(std::string_view cell) {
  std::string title;
  for (const char c : Lowercase(cell)) {
    const bool gap = c == ' ' || c == '_' || c == '-' || c == '\n' || c == '*';
    if (!gap || (!title.empty() && title.back() != '-')) title += gap ? '-' : c;
  }
  if (title.ends_with('-')) title.pop_back();
  return title;
}

bool IsBlankOrRule(const Table::Row& row) {
  return std::ranges::all_of(row.cells, [](const std::string& cell) {
    return cell.find_first_not_of("-=+: ") == std::string::npos;
  });
}

Parsed<std::optional<Table>> ReadRows(RowReader& reader, Table table) {
  while (!reader.at_end()) {
    Table::Row row;
    if (Problem problem = reader.Next().Into(row)) return problem;
    // Files that were joined have a header each.
    if (IsBlankOrRule(row) || std::ranges::equal(row.cells, table.titles, {}, TitleOf)) continue;
    while (row.cells.size() > table.titles.size() && row.cells.back().empty()) row.cells.pop_back();
    if (row.cells.size() > table.titles.size()) {
      return Problem{
          fmt::format("line {}: more columns than the header has; put quotes round a cell that "
                      "holds the separator",
                      row.line)};
    }
    row.cells.resize(table.titles.size());
    table.rows.push_back(std::move(row));
  }
  return std::optional(std::move(table));
}

}  // namespace

std::optional<size_t> Table::Find(std::string_view title) const {
  const auto found = std::ranges::find(titles, title);
  return found == titles.end() ? std::nullopt : std::optional(found - titles.begin());
}

std::string WithoutInvisibles(std::string_view text) {
  static constexpr std::array<std::string_view, 4> kInvisibles = {"\u00a0", "\u202f", "\u200b",
                                                                  "\ufeff"};
  std::string plain;
  while (!text.empty()) {
    const auto* found =
        std::ranges::find_if(kInvisibles, [&](auto mark) { return text.starts_with(mark); });
    plain += found == kInvisibles.end() ? text.front() : ' ';
    text.remove_prefix(found == kInvisibles.end() ? 1 : found->size());
  }
  return plain;
}

Parsed<std::optional<Table>> ParseTable(std::string_view text,
                                        const std::function<bool(const Table&)>& is_header) {
  const std::string plain = WithoutInvisibles(text);
  std::string_view rest = plain;
  for (int line = 1; line <= kMostLinesAboveHeader && !rest.empty(); ++line) {
    for (const char separator : kCellSeparators) {
      RowReader reader(rest, line, separator);
      const Parsed<Table::Row> header = reader.Next();
      Table table{line};
      std::ranges::transform(header->cells, std::back_inserter(table.titles), TitleOf);
      if (table.titles.size() > 1 && is_header(table)) return ReadRows(reader, std::move(table));
    }
    rest.remove_prefix(std::min(rest.find('\n'), rest.size() - 1) + 1);
  }
  return std::optional<Table>();
}

std::string JoinHostAndPort(const std::string& host, std::string_view port) {
  if (port.empty() || host.empty() || ParseAddress(host).ok()) return host;
  const size_t point = port.find_first_of(".,");
  if (point != std::string_view::npos && port.size() - point <= 3 &&
      port.find_first_not_of('0', point + 1) == std::string_view::npos)
    port = port.substr(0, point);
  const bool ipv6 = host.find(':') != std::string::npos && !host.starts_with('[');
  return fmt::format(fmt::runtime(ipv6 ? "[{}]:{}" : "{}:{}"), host, port);
}

}  // namespace keyferry::config

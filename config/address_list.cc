#include "config/address_list.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "config/table.h"
#include "config/values.h"

namespace keyferry::config {
namespace {

constexpr size_t kNoMatch = std::string_view::npos;
constexpr std::string_view kBlanks = " \t\v\f";
constexpr std::string_view kSeparators = " \t\v\f,;|";
constexpr std::string_view kEnds = " \t\v\f,;|#";
constexpr std::string_view kAfterScheme = "://";

// Where the entry that `text` starts with ends. A password may hold any separator but a blank, and
// a Sentinel address holds commas.
size_t EntryEnd(std::string_view text) {
  const size_t scheme_end = text.find(kAfterScheme);
  if (scheme_end >= text.find_first_of(kEnds)) return text.find_first_of(kEnds);
  size_t hosts = scheme_end + kAfterScheme.size();
  const size_t limit = std::min(text.find_first_of(kBlanks), text.find(kAfterScheme, hosts));
  if (const size_t at = text.substr(0, limit).rfind('@'); at != kNoMatch) hosts = at;
  if (Lowercase(text.substr(0, scheme_end)).ends_with("+sentinel")) {
    hosts = text.find('/', hosts);
  }
  return text.find_first_of(kEnds, hosts);
}

std::vector<std::string_view> Entries(std::string_view line) {
  std::vector<std::string_view> entries;
  while (true) {
    line.remove_prefix(std::min(line.find_first_not_of(kSeparators), line.size()));
    if (line.empty() || line.front() == '#') return entries;
    const size_t closing =
        line.front() == '"' || line.front() == '\'' ? line.find(line.front(), 1) : kNoMatch;
    const size_t end = std::min(closing != kNoMatch ? closing + 1 : EntryEnd(line), line.size());
    const std::string_view entry =
        closing != kNoMatch ? Trim(line.substr(1, closing - 1)) : line.substr(0, end);
    if (entry.starts_with('#')) return entries;
    if (!entry.empty() && entry != "-" && entry != "*") entries.push_back(entry);
    line.remove_prefix(end);
  }
}

// The likeliest to hold an address come first.
constexpr std::array<std::string_view, 12> kHostTitles = {
    "address", "addresses",  "url",      "endpoint", "host:port", "host",
    "ip",      "ip-address", "hostname", "server",   "master",    "masters"};

bool EndsInNumber(std::string_view text) {
  return ParseNumber(text.substr(text.rfind(':') + 1), 0, UINT16_MAX).ok();
}

std::optional<size_t> HostColumn(const Table& table) {
  // "master,6379" and "master a:1" are no headers.
  if (std::ranges::any_of(table.titles, EndsInNumber)) return std::nullopt;
  for (const std::string_view title : kHostTitles) {
    if (const auto column = table.Find(title)) return column;
  }
  return std::nullopt;
}

Problem AddRows(const Table& table, std::vector<Address>& addresses) {
  const size_t host = HostColumn(table).value_or(0);
  const std::optional<size_t> port = table.Find("port");
  for (const Table::Row& row : table.rows) {
    const std::string text = JoinHostAndPort(row.cells[host], port ? row.cells[*port] : "");
    if (Problem problem = ParseAddress(text).Into(addresses.emplace_back()))
      return problem.In(fmt::format("line {}", row.line));
  }
  return {};
}

Problem AddEntries(const std::vector<std::string_view>& entries, std::vector<Address>& addresses) {
  for (size_t i = 0; i < entries.size(); ++i) {
    Parsed<Address> address = ParseAddress(entries[i]);
    const size_t position = i + 1;
    if (!address.ok() && position < entries.size()) {
      const Parsed<Address> joined =
          ParseAddress(JoinHostAndPort(std::string(entries[i]), entries[position]));
      if (joined.ok() && entries[position].find(':') == kNoMatch) {
        address = joined;
        ++i;
      }
    }
    if (Problem problem = address.Into(addresses.emplace_back()))
      return entries.size() == 1 ? problem : problem.In(fmt::format("entry {}", position));
  }
  return {};
}

bool IsTitle(const std::vector<std::string_view>& entries) {
  return !std::ranges::any_of(entries, EndsInNumber) &&
         std::ranges::any_of(entries, [](std::string_view entry) {
           return std::ranges::count(kHostTitles, Lowercase(entry)) > 0;
         });
}

}  // namespace

Parsed<std::vector<Address>> ParseAddressList(std::string_view text) {
  const std::string plain = WithoutInvisibles(text);
  const bool one_line = plain.find('\n') == kNoMatch;
  const Parsed<std::optional<Table>> table = ParseTable(
      one_line ? "" : plain, [](const Table& each) { return HostColumn(each).has_value(); });
  if (!table.ok()) return table.problem();
  const std::optional<Table>& found = *table;
  std::vector<Address> addresses;
  std::string_view rest = plain;
  for (int line = 1; !rest.empty() && (!found || line < found->header_line); ++line) {
    const std::string_view content = rest.substr(0, rest.find('\n'));
    rest.remove_prefix(std::min(content.size() + 1, rest.size()));
    const std::vector<std::string_view> entries = Entries(content);
    if (entries.empty() || entries[0].starts_with("```") || entries[0].starts_with("sep="))
      continue;
    if (addresses.empty() && !one_line && IsTitle(entries)) continue;
    std::vector<Address> more;
    const Problem problem = AddEntries(entries, more);
    // Above a table there may be a title, but no address is passed over.
    if (problem && found && content.find("://") == kNoMatch &&
        std::ranges::none_of(entries, [](auto entry) { return ParseAddress(entry).ok(); }))
      continue;
    if (problem) return one_line ? problem : problem.In(fmt::format("line {}", line));
    addresses.insert(addresses.end(), more.begin(), more.end());
  }
  if (Problem problem = found ? AddRows(*found, addresses) : Problem()) return problem;
  return addresses;
}

}  // namespace keyferry::config

#include "migrate/lag/address_list.h"

#include <algorithm>
#include <array>

#include "config/address.h"
#include "config/values.h"
#include "core/base/text.h"

namespace keyferry::lag {
namespace {

constexpr size_t kNowhere = std::string_view::npos;
constexpr std::string_view kBlanks = " \t\v\f";
constexpr std::string_view kSeparators = " \t\v\f,;|";
constexpr std::string_view kEnds = " \t\v\f,;|#";
constexpr std::string_view kSchemeEnd = "://";

// What word processors and web pages leave in pasted text.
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

// Where the entry that `text` starts with ends. A password may hold any separator but a blank, and
// a Sentinel address holds commas.
size_t EntryEnd(std::string_view text) {
  const size_t scheme_end = text.find(kSchemeEnd);
  if (scheme_end >= text.find_first_of(kEnds)) return text.find_first_of(kEnds);
  size_t hosts = scheme_end + kSchemeEnd.size();
  const size_t limit = std::min(text.find_first_of(kBlanks), text.find(kSchemeEnd, hosts));
  if (const size_t at = text.substr(0, limit).rfind('@'); at != kNowhere) hosts = at;
  if (config::Lowercase(text.substr(0, scheme_end)).ends_with("+sentinel")) {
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
        line.front() == '"' || line.front() == '\'' ? line.find(line.front(), 1) : kNowhere;
    const size_t end = std::min(closing != kNowhere ? closing + 1 : EntryEnd(line), line.size());
    const std::string_view entry =
        closing != kNowhere ? config::Trim(line.substr(1, closing - 1)) : line.substr(0, end);
    if (entry.starts_with('#')) return entries;
    if (!entry.empty() && entry != "-" && entry != "*") entries.push_back(entry);
    line.remove_prefix(end);
  }
}

// The cells of a table's row, without their quotes. Empty ones are kept.
std::vector<std::string> Cells(std::string_view line, char delimiter) {
  std::vector<std::string> cells(1);
  bool quoted = false;
  for (const char c : line) {
    if (c == '"') {
      quoted = !quoted;
    } else if (c == delimiter && !quoted) {
      cells.emplace_back();
    } else {
      cells.back() += c;
    }
  }
  for (std::string& cell : cells) cell = std::string(config::Trim(cell));
  return cells;
}

// Where a table keeps its addresses.
struct Columns {
  char delimiter = 0;  // 0 under a header that does not divide into columns.
  size_t count = 0;
  size_t host = 0;
  std::optional<size_t> port;
};

std::optional<Columns> ReadHeader(std::string_view line) {
  // The likeliest to hold an address come first.
  static constexpr std::array<std::string_view, 11> kTitles = {
      "address", "addresses", "url",    "endpoint", "host:port", "host",
      "ip",      "hostname",  "server", "master",   "masters"};
  const size_t first = line.find_first_of(",;\t|");
  const std::vector<std::string> titles =
      Cells(config::Lowercase(line), first == kNowhere ? ' ' : line[first]);
  const auto position = [&](std::string_view title) {
    return static_cast<size_t>(std::ranges::find(titles, title) - titles.begin());
  };
  const auto* host =
      std::ranges::find_if(kTitles, [&](auto title) { return position(title) < titles.size(); });
  // "master,6379" and "master a:1" are no headers.
  const bool has_digits = std::ranges::any_of(titles, [](const std::string& title) {
    return ParseInt(std::string_view(title).substr(title.rfind(':') + 1)).has_value();
  });
  if (host == kTitles.end() || has_digits) return std::nullopt;
  Columns columns{first == kNowhere ? '\0' : line[first], titles.size(), position(*host)};
  if (position("port") < titles.size()) columns.port = position("port");
  return columns;
}

Status AddRow(std::string_view line, const Columns& columns,
              std::vector<config::Address>& addresses) {
  std::vector<std::string> cells = Cells(line, columns.delimiter);
  while (cells.size() > columns.count && cells.back().empty()) cells.pop_back();
  if (cells.size() > columns.count) return {Code::kUsage, "more columns than the header has"};
  cells.resize(columns.count);
  std::string text = cells[columns.host];
  if (columns.port && !cells[*columns.port].empty() && !config::ParseAddress(text).ok()) {
    const bool ipv6 = text.find(':') != kNowhere && !text.starts_with('[');
    text = (ipv6 ? "[" + text + "]" : text) + ":" + cells[*columns.port];
  }
  const config::Parsed<config::Address> address = config::ParseAddress(text);
  if (!address.ok()) return {Code::kUsage, address.problem().text};
  addresses.push_back(*address);
  return {};
}

Status AddEntries(const std::vector<std::string_view>& entries,
                  std::vector<config::Address>& addresses) {
  for (size_t i = 0; i < entries.size(); ++i) {
    config::Parsed<config::Address> address = config::ParseAddress(entries[i]);
    const size_t position = i + 1;
    if (!address.ok() && position < entries.size()) {
      if (const auto port = ParseInt<uint16_t>(entries[position])) {
        address =
            config::ParseAddress(config::HostPort{std::string(entries[i++]), *port}.ToString());
      }
    }
    if (!address.ok()) {
      const Status problem(Code::kUsage, address.problem().text);
      return entries.size() == 1 ? problem : problem.In(fmt::format("entry {}", position));
    }
    addresses.push_back(*address);
  }
  return {};
}

}  // namespace

Result<std::vector<config::Address>> ParseAddressList(std::string_view text) {
  const std::string plain = WithoutInvisibles(text);
  const std::vector<std::string_view> lines = Split(plain, '\n');
  std::vector<config::Address> addresses;
  std::optional<Columns> header;
  for (size_t i = 0; i < lines.size(); ++i) {
    const std::vector<std::string_view> entries = Entries(lines[i]);
    if (entries.empty() || entries[0].starts_with("```") || entries[0].starts_with("sep="))
      continue;
    if (addresses.empty() && !header && lines.size() > 1) {
      header = ReadHeader(lines[i]);
      if (header) continue;
    }
    const Status added = header && header->delimiter != 0 ? AddRow(lines[i], *header, addresses)
                                                          : AddEntries(entries, addresses);
    KF_TRY(lines.size() == 1 ? added : added.In(fmt::format("line {}", i + 1)));
  }
  return addresses;
}

}  // namespace keyferry::lag

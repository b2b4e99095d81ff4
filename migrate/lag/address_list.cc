#include "migrate/lag/address_list.h"

#include <algorithm>
#include <array>

#include "config/parse_address.h"
#include "config/values.h"
#include "proxy/base/text.h"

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

bool IsHeader(const std::vector<std::string_view>& entries) {
  static constexpr std::array<std::string_view, 12> kTitles = {
      "address", "addresses", "host",   "hostname", "ip",       "port",
      "master",  "masters",   "server", "url",      "endpoint", "host:port"};
  if (entries.front().starts_with("sep=")) return true;
  return std::ranges::all_of(entries, [](std::string_view entry) {
    return std::ranges::find(kTitles, config::Lowercase(entry)) != kTitles.end();
  });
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
  for (size_t i = 0; i < lines.size(); ++i) {
    const std::vector<std::string_view> entries = Entries(lines[i]);
    if (entries.empty() || (addresses.empty() && IsHeader(entries))) continue;
    const Status added = AddEntries(entries, addresses);
    KF_TRY(lines.size() == 1 ? added : added.In(fmt::format("line {}", i + 1)));
  }
  return addresses;
}

}  // namespace keyferry::lag

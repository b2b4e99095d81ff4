#include "config/values.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <cmath>
#include <cstdlib>
#include <numeric>
#include <optional>
#include <span>

namespace keyferry::config {
namespace {

constexpr size_t kMaxShownBytes = 80;
constexpr double kMaxSize = 0x1p53;  // Beyond this a double drops whole bytes.
constexpr double kMaxDurationMs = 366 * 86400e3;

struct Unit {
  std::string_view names;  // Separated by commas.
  double factor;
};

constexpr std::array<Unit, 9> kSizeUnits = {{{",b,byte,bytes", 1},
                                             {"k", 1e3},
                                             {"m", 1e6},
                                             {"g", 1e9},
                                             {"t", 1e12},
                                             {"kb,kib,ki", 0x1p10},
                                             {"mb,mib,mi", 0x1p20},
                                             {"gb,gib,gi", 0x1p30},
                                             {"tb,tib,ti", 0x1p40}}};

constexpr std::array<Unit, 5> kTimeUnits = {{{"ms,msec,millisecond,milliseconds", 1},
                                             {"s,sec,secs,second,seconds", 1e3},
                                             {"m,min,mins,minute,minutes", 60e3},
                                             {"h,hr,hrs,hour,hours", 3600e3},
                                             {"d,day,days", 86400e3}}};

struct Quantity {
  double amount = 0;
  std::string unit;
};

std::string_view TakeSpan(std::string_view& text, std::string_view allowed) {
  const std::string_view span = text.substr(0, text.find_first_not_of(allowed));
  text = Trim(text.substr(span.size()));
  return span;
}

// Takes a number and the letters after it off the front of lowercase `text`.
std::optional<Quantity> TakeQuantity(std::string_view& text) {
  const std::string_view digits = TakeSpan(text, "0123456789.");
  Quantity quantity;
  const char* end = digits.data() + digits.size();
  const auto [stop, error] = std::from_chars(digits.data(), end, quantity.amount);
  if (error != std::errc() || stop != end) return std::nullopt;
  quantity.unit = TakeSpan(text, "abcdefghijklmnopqrstuvwxyz");
  return quantity;
}

std::optional<double> FactorOf(std::string_view name, std::span<const Unit> units) {
  for (const Unit& unit : units) {
    const std::vector<std::string_view> names = CommaSeparated(unit.names);
    if (std::ranges::find(names, name) != names.end()) return unit.factor;
  }
  return std::nullopt;
}

}  // namespace

std::string_view Trim(std::string_view text) {
  static constexpr std::string_view kBlanks = " \t\r\n";
  const size_t first = text.find_first_not_of(kBlanks);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(kBlanks) - first + 1);
}

std::string Lowercase(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return lower;
}

std::vector<std::string_view> CommaSeparated(std::string_view text) {
  std::vector<std::string_view> pieces;
  for (size_t start = 0; start <= text.size();) {
    const size_t end = std::min(text.find(',', start), text.size());
    pieces.push_back(Trim(text.substr(start, end - start)));
    start = end + 1;
  }
  return pieces;
}

std::string Shown(std::string_view text) {
  if (text.find('@') != std::string_view::npos || text.find("://") != std::string_view::npos) {
    return "an address";
  }
  return fmt::format("\"{}\"{}", text.substr(0, kMaxShownBytes),
                     text.size() > kMaxShownBytes ? "..." : "");
}

size_t EditDistance(std::string_view from, std::string_view to) {
  std::vector<size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    size_t diagonal = row[0]++;
    for (size_t i = 1; i < row.size(); ++i) {
      const size_t replaced = diagonal + (letter == to[i - 1] ? 0 : 1);
      diagonal = row[i];
      row[i] = std::min({replaced, row[i] + 1, row[i - 1] + 1});
    }
  }
  return row.back();
}

std::string_view Nearest(std::string_view word, const std::vector<std::string_view>& candidates) {
  word = word.substr(0, kMaxShownBytes);
  // A name cut short, such as "include", is nearer to its whole than the edits say.
  const auto distance = [word](std::string_view candidate) {
    const size_t edits = EditDistance(word, candidate);
    const bool part = word.size() > 3 && candidate.find(word) != std::string_view::npos;
    return std::pair(part ? std::min<size_t>(edits, 2) : edits, edits);
  };
  const auto nearest = std::ranges::min_element(candidates, {}, distance);
  return nearest == candidates.end() ? std::string_view() : *nearest;
}

Parsed<bool> ParseBool(std::string_view text) {
  const std::string word = Lowercase(Trim(text));
  if (word == "true" || word == "yes" || word == "on" || word == "1") return true;
  if (word == "false" || word == "no" || word == "off" || word == "0") return false;
  return Problem{Shown(text) + " is neither true nor false"};
}

Parsed<uint64_t> ParseNumber(std::string_view text, uint64_t lowest, uint64_t highest) {
  text = Trim(text);
  uint64_t number = 0;
  const char* end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, number);
  if (error == std::errc() && stop == end && number >= lowest && number <= highest) return number;
  return Problem{
      fmt::format("{} is not a whole number from {} to {}", Shown(text), lowest, highest)};
}

Parsed<uint64_t> ParseSize(std::string_view text) {
  const std::string lower = Lowercase(Trim(text));
  std::string_view rest = lower;
  const std::optional<Quantity> quantity = TakeQuantity(rest);
  const std::optional<double> factor =
      quantity && rest.empty() ? FactorOf(quantity->unit, kSizeUnits) : std::nullopt;
  if (!factor || (*factor == 1 && lower.find('.') != std::string::npos)) {
    return Problem{Shown(text) + " is not a size such as 4096, 64mb or 1.5gb"};
  }
  const double bytes = quantity->amount * *factor;
  if (bytes > kMaxSize) return Problem{Shown(text) + " is too large"};
  return static_cast<uint64_t>(std::llround(bytes));
}

Parsed<std::chrono::milliseconds> ParseDuration(std::string_view text,
                                                std::chrono::milliseconds bare_unit) {
  const std::string lower = Lowercase(Trim(text));
  std::string_view rest = lower;
  double total_ms = 0;
  for (bool first = true; first || !rest.empty(); first = false) {
    const std::optional<Quantity> part = TakeQuantity(rest);
    std::optional<double> factor = part ? FactorOf(part->unit, kTimeUnits) : std::nullopt;
    if (part && part->unit.empty() && first && rest.empty()) {
      factor = static_cast<double>(bare_unit.count());
    }
    if (!factor) return Problem{Shown(text) + " is not a time such as 500ms, 1.5s or 2m"};
    total_ms += part->amount * *factor;
  }
  if (total_ms > kMaxDurationMs) return Problem{Shown(text) + " is longer than a year"};
  return std::chrono::milliseconds(std::llround(total_ms));
}

Parsed<std::string> ParsePath(std::string_view text) {
  if (text.empty()) return Problem{"the path is empty"};
  if (text.find("://") != std::string_view::npos) return Problem{"needs a path, not an address"};
  const char* home = std::getenv("HOME");
  if (text.starts_with("~/") && home != nullptr) return home + std::string(text.substr(1));
  return std::string(text);
}

Parsed<size_t> FindChoice(std::string_view text, const std::vector<std::string_view>& names) {
  const auto found = std::ranges::find(names, Lowercase(Trim(text)));
  if (found != names.end()) return static_cast<size_t>(found - names.begin());
  return Problem{fmt::format("{} is not one of: {}", Shown(text), fmt::join(names, ", "))};
}

}  // namespace keyferry::config

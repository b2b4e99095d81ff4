#include "cli/output/format.h"

#include <fmt/core.h>

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::cli {
namespace {

constexpr int kBarWidth = 20;

size_t CharacterCount(std::string_view utf8) {
  return std::ranges::count_if(utf8, [](char c) { return (c & 0xc0) != 0x80; });
}

}  // namespace

std::string FormatCount(uint64_t count) {
  if (count < 1000) return std::to_string(count);
  return fmt::format("{},{:03}", FormatCount(count / 1000), count % 1000);
}

std::string Counted(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", FormatCount(count), noun, count == 1 ? "" : "s");
}

std::string FormatDuration(Millis duration) {
  const int64_t ms = duration.count();
  if (ms < 0) return "-" + FormatDuration(-std::max(duration, -Millis::max()));
  const int64_t seconds = ms / 1000;
  if (seconds == 0) return fmt::format("{} ms", ms);
  if (seconds < 100) return fmt::format("{}.{} s", seconds, ms % 1000 / 100);
  if (seconds < 3600) return fmt::format("{}m {:02}s", seconds / 60, seconds % 60);
  return fmt::format("{}h {:02}m", seconds / 3600, seconds % 3600 / 60);
}

std::string ProgressBar(uint64_t done, uint64_t total) {
  const double part = done >= total ? 1 : static_cast<double>(done) / static_cast<double>(total);
  const std::string filled(static_cast<size_t>(part * kBarWidth), '#');
  return fmt::format("[{:-<{}}] {:3}%", filled, kBarWidth, static_cast<int>(part * 100));
}

std::string FormatTable(std::vector<std::vector<std::string>> rows, std::string_view alignment) {
  std::vector<size_t> widths(alignment.size());
  for (std::vector<std::string>& row : rows) {
    row.resize(widths.size());
    for (size_t i = 0; i < row.size(); ++i) {
      row[i] = Printable(row[i]);
      widths[i] = std::max(widths[i], CharacterCount(row[i]));
    }
  }
  std::string table;
  for (const std::vector<std::string>& row : rows) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string padding(widths[i] - CharacterCount(row[i]), ' ');
      line += alignment[i] == 'r' ? padding + row[i] : row[i] + padding;
      line += "  ";
    }
    table += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return table;
}

}  // namespace keyferry::cli

#include "config/pair_table.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <set>

#include "config/table.h"
#include "config/text_file.h"

namespace keyferry::config {
namespace {

constexpr size_t kMostNameBytes = 80;
constexpr size_t kMostProblemsNamed = 5;

// "old-host" is the column "source", and "to-port" the column "target-port".
std::string ColumnOf(std::string title) {
  using Alias = std::pair<std::string_view, std::string_view>;
  for (const auto& [alias, side] :
       {Alias("from", "source"), Alias("old", "source"), Alias("src", "source"),
        Alias("to", "target"), Alias("new", "target"), Alias("dst", "target"),
        Alias("dest", "target"), Alias("destination", "target")}) {
    if (title.substr(0, title.find('-')) == alias && title != "from-replicas")
      title.replace(0, alias.size(), side);
  }
  for (const std::string side : {"source", "target"}) {
    for (const char* part : {"-host", "-hostname", "-ip", "-address", "-url", "-endpoint"}) {
      if (title == side + part) title = side;
    }
  }
  return title == "pair" ? "name" : title;
}

bool NamesBothSides(const Table& table) {
  return std::ranges::count(table.titles, "source", ColumnOf) > 0 &&
         std::ranges::count(table.titles, "target", ColumnOf) > 0;
}

bool IsForOnePair(const Setting& setting) {
  constexpr std::array kGroups = {kSourceGroup, kTargetGroup, kSelectionGroup, kReplayGroup,
                                  kPaceGroup,   kDiskGroup,   kLinkGroup};
  return std::ranges::count(kGroups, setting.group) > 0 &&
         !setting.name.starts_with("max-snapshots");
}

// Fills in the table's titles with the names of their columns, and empties those that are ignored.
Problem NameColumns(Table& table, std::vector<std::string>& ignored) {
  std::vector<std::string_view> known = {"name", "source-port", "target-port"};
  for (const Setting& setting : Settings()) {
    if (IsForOnePair(setting)) known.push_back(setting.name);
  }
  std::set<std::string> seen;
  for (std::string& title : table.titles) {
    const std::string column = ColumnOf(title);
    const std::string_view nearest = Nearest(column, known);
    if (nearest == column && !seen.insert(column).second)
      return {fmt::format("two columns are for {}", column)};
    if (nearest != column && !column.empty()) {
      if (std::ranges::count(Settings(), column, &Setting::name) > 0)
        return {fmt::format("{} is for the whole process, and cannot be a column", column)};
      // A login or a filter that was passed over would do harm.
      if (column.size() > 4 &&
          (EditDistance(column, nearest) <= 2 || column.find("password") != std::string::npos ||
           nearest.ends_with(column) ||
           (nearest.starts_with(column) && column.find('-') != std::string::npos)))
        return {fmt::format("unknown column {}; the nearest is \"{}\"", Shown(title), nearest)};
      ignored.push_back(Shown(title));
    }
    title = nearest == column ? column : "";
  }
  return {};
}

std::vector<std::string> ValuesIn(const std::string& cell, const Setting& setting) {
  if (setting.form != Setting::Form::kList) return {cell};
  std::vector<std::string> values(1);
  for (const char c : cell) {
    if (c != ' ' && c != '\n' && c != '\t' && c != ';') {
      values.back() += c;
    } else if (!values.back().empty()) {
      values.emplace_back();
    }
  }
  std::erase(values, "");
  for (std::string& value : values) {
    if (value.ends_with(',')) value.pop_back();
  }
  return values;
}

Problem ReadPair(const Table& table, const Table::Row& row, LoadRequest request, Pair& pair) {
  const auto cell = [&](const std::string& column) {
    const auto position = table.Find(column);
    return position ? row.cells[*position] : std::string();
  };
  for (const Setting& setting : Settings()) {
    const bool is_side = setting.form == Setting::Form::kOperand;
    const std::string text = is_side
                                 ? JoinHostAndPort(cell(setting.name), cell(setting.name + "-port"))
                                 : cell(setting.name);
    if (is_side && text.empty()) return {fmt::format("the {} is missing", setting.name)};
    if (is_side && !ParseAddress(text).ok()) return ParseAddress(text).problem().In(setting.name);
    if (!text.empty()) request.row[setting.name] = ValuesIn(text, setting);
  }
  pair.cells = request.row;
  if (Problem problem = Load(request).Into(pair.options)) return problem;
  Options& options = pair.options;
  const std::string source = options.source.value_or(Address()).ToString();
  if (source == options.target.value_or(Address()).ToString())
    return {"the source and the target are the same"};
  pair.line = row.line;
  pair.name = cell("name").empty() ? source : cell("name");
  if (pair.name.size() > kMostNameBytes ||
      std::ranges::any_of(pair.name, [](unsigned char c) { return std::iscntrl(c) != 0; }))
    return {fmt::format("give the pair a name of one line and at most {} bytes", kMostNameBytes)};
  options.dir = PairsDir(options.dir) + "/" + FolderNameOf(pair.name);
  return {};
}

// Rows that write the same keys of one target would spoil each other's copy.
std::string RouteOf(const Pair& pair) {
  std::string route = pair.options.target.value_or(Address()).ToString();
  for (const Setting& setting : Settings()) {
    const auto given = pair.cells.find(setting.name);
    if (setting.group == kSelectionGroup && given != pair.cells.end())
      route += fmt::format(" {}={}", setting.name, fmt::join(given->second, " "));
  }
  return route;
}

}  // namespace

std::string PairsDir(const std::string& dir) { return dir + "/pairs"; }

std::string FolderNameOf(std::string_view pair) {
  std::string name;
  for (const char c : pair) {
    const bool plain = std::isalnum(static_cast<unsigned char>(c)) != 0 || c == '-' || c == '_' ||
                       c == ':' || (c == '.' && !name.empty());
    name += plain ? std::string(1, c) : fmt::format("%{:02X}", static_cast<unsigned char>(c));
  }
  return name;
}

Parsed<PairTable> ParsePairs(std::string_view text, const LoadRequest& common) {
  std::optional<Table> found;
  if (Problem problem = ParseTable(FromLegacyIfNeeded(text), NamesBothSides).Into(found))
    return problem;
  if (!found) return Problem{"no line is a header with the columns source and target"};
  Table& table = *found;
  PairTable result;
  if (Problem problem = NameColumns(table, result.ignored_titles))
    return problem.In(fmt::format("line {}", table.header_line));
  if (table.rows.empty()) return Problem{"there is no pair below the header"};
  if (table.rows.size() > kMostPairs)
    return Problem{
        fmt::format("more than the limit of {} pairs; give each thousand a process", kMostPairs)};
  std::vector<std::string> problems;
  std::map<std::string, int> names;
  std::map<std::string, int> routes;
  for (const Table::Row& row : table.rows) {
    Pair& pair = result.pairs.emplace_back();
    Problem problem = ReadPair(table, row, common, pair);
    if (!problem) {
      const int same_route = routes.emplace(RouteOf(pair), row.line).first->second;
      const int same_name = names.emplace(Lowercase(pair.name), row.line).first->second;
      if (same_name != row.line)
        problem = {fmt::format(
            "line {} has the same name; give each pair its own in a column \"name\"", same_name)};
      if (same_route != row.line)
        problem = {
            fmt::format("line {} has the same target; keep their keys apart with key-prefix, "
                        "db-map or slots, or merge them with add-source",
                        same_route)};
    }
    if (problem) problems.push_back(problem.In(fmt::format("line {}", row.line)).text);
  }
  if (problems.empty()) return result;
  if (const size_t count = problems.size(); count > kMostProblemsNamed) {
    problems.resize(kMostProblemsNamed);
    problems.push_back(fmt::format("and {} more", count - kMostProblemsNamed));
  }
  return Problem{fmt::format("{}", fmt::join(problems, "; "))};
}

Parsed<PairTable> ReadPairs(const std::string& path, const LoadRequest& common) {
  const Parsed<std::string> text = ReadTextFile(path);
  if (!text.ok()) return text.problem();
  Parsed<PairTable> table = ParsePairs(*text, common);
  if (!table.ok()) return table.problem().In(path);
  return table;
}

}  // namespace keyferry::config

// Which of the source's keys are carried, and into which database.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/options.h"
#include "migrate/routing/slot.h"
#include "proxy/base/units.h"

namespace keyferry::migrate {

// Keys and function libraries of keyferry's own start with this.
inline constexpr std::string_view kOwnPrefix = "__keyferry__";

// By the rules of KEYS.
bool MatchesGlob(std::string_view pattern, std::string_view text);

class Selection {
 public:
  explicit Selection(config::SelectionOptions options);

  // Nothing for a database that is left out.
  [[nodiscard]] std::optional<Db> TargetDb(Db source) const;
  // For a database that is known to be carried.
  [[nodiscard]] Db Mapped(Db source) const;
  // The source's databases that go to `target`. One that is only there by default comes last.
  [[nodiscard]] std::vector<Db> SourceDbs(Db target) const;

  [[nodiscard]] bool Includes(std::string_view key) const { return !filters_keys_ || Passes(key); }
  [[nodiscard]] bool filters_keys() const { return filters_keys_; }
  // Everything is carried, each database to its own number.
  [[nodiscard]] bool whole() const;
  [[nodiscard]] const SlotSet& slots() const { return slots_; }
  // The same for equal filters, and readable.
  [[nodiscard]] std::string DescribeKeyFilters() const;
  // The databases that do not go to their own number, with -1 for those left out.
  [[nodiscard]] std::map<Db, int64_t> DbRoutes() const;

 private:
  [[nodiscard]] bool Passes(std::string_view key) const;

  config::SelectionOptions options_;
  SlotSet slots_;
  bool filters_keys_;
};

}  // namespace keyferry::migrate

// Which of the source's keys are carried, and into which database.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "config/options.h"
#include "core/base/units.h"
#include "core/client/key_prefix.h"

namespace keyferry {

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
  // Whether a key of the target, by its full name, is where one that is carried would be.
  [[nodiscard]] bool MayWrite(Db target, std::string_view name) const {
    const auto key = prefix_.OnSource(name);
    return key && Includes(*key) && !SourceDbs(target).empty();
  }
  // By the name that TYPE gives; any that is not built in counts as "module".
  [[nodiscard]] bool IncludesType(std::string_view type) const;
  [[nodiscard]] bool filters_types() const {
    return !options_.include_types.empty() || !options_.exclude_types.empty();
  }
  [[nodiscard]] const KeyPrefix& prefix() const { return prefix_; }
  [[nodiscard]] Slot TargetSlot(std::string_view key) const { return prefix_.TargetSlot(key); }
  [[nodiscard]] bool InOneSlot(std::span<const std::string_view> keys) const;
  // Whether the target may hold other migrations' keys, which are then none of our business.
  [[nodiscard]] bool shares_target() const { return !slots_.all() || !prefix().empty(); }
  // Whether the two sides' key counts need not agree.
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
  KeyPrefix prefix_;
  SlotSet slots_;
  bool filters_keys_;
};

}  // namespace keyferry

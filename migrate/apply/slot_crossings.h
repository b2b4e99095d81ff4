// Counts what the source's clients do that a cluster would refuse them.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "core/base/guarded.h"
#include "core/keys/selection.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate {

class SlotCrossings {
 public:
  struct Sighting {
    uint64_t count = 0;
    std::string example;  // Quoted keys.
  };
  // By what was seen, as in "RENAME across slots".
  using Sightings = std::map<std::string, Sighting>;

  // From the replay's thread, for each command in order.
  void Note(const SourceCommand& command, const Selection& selection);
  // From any thread.
  [[nodiscard]] Sightings sightings() const { return sightings_.Get(); }

 private:
  void Count(std::string what, std::string_view key, std::optional<std::string_view> other);

  Guarded<Sightings> sightings_;
  bool in_transaction_ = false;           // And not yet counted.
  std::optional<std::string> first_key_;  // Of that.
};

}  // namespace keyferry::migrate

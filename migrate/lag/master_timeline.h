// When a master was seen at which offset, so that a lag in bytes can be told in time.
#pragma once

#include <string>
#include <vector>

#include "migrate/lag/fleet_report.h"

namespace keyferry::lag {

class MasterTimeline {
 public:
  static constexpr size_t kMaxMarks = 512;

  // Starts over if `history`, the master's identity, has changed.
  void Follow(std::string_view history);
  void Record(SteadyTime time, Offset offset);

  // For how long, at `now`, the master had been seen beyond `offset`.
  [[nodiscard]] Millis SeenBeyond(Offset offset, SteadyTime now) const;
  // The same, extended by the rate of writes where the master passed `offset` unseen.
  [[nodiscard]] Delay AgeOf(Offset offset, SteadyTime now) const;

 private:
  struct Mark {
    Offset offset;
    SteadyTime first_seen;
    SteadyTime last_seen;
  };
  [[nodiscard]] std::vector<Mark>::const_iterator FirstBeyond(Offset offset) const;

  std::string history_;
  std::vector<Mark> marks_;
};

}  // namespace keyferry::lag

// After SYNC from a source whose snapshot does not give its offset, finds how far the AOF's
// offsets are from the source's own.
#pragma once

#include <optional>
#include <string>

#include "core/client/node.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

// For one epoch.
class OffsetAligner {
 public:
  OffsetAligner(const FeedParts& feed, Epoch epoch) : feed_(feed), epoch_(epoch) {}

  [[nodiscard]] Epoch epoch() const { return epoch_; }
  // To be called with each reading of the source's offset, until the source position has the shift.
  Status Step(Node& client, Offset source_offset);

 private:
  struct Reading {
    Offset source;
    Offset received;
    bool operator==(const Reading&) const = default;
  };

  Status Publish(Node& client);
  void CompareWhenQuiet(Offset source_offset);

  const FeedParts& feed_;
  Epoch epoch_;
  int markers_tried_ = 0;
  std::string token_;  // Of the marker that ends at the source's offset `marker_end_`.
  Offset marker_end_;
  Reading latest_;
  SteadyTime unchanged_since_ = SteadyNow();
  std::optional<Reading> last_quiet_;
};

}  // namespace keyferry::link

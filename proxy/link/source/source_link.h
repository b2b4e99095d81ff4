// A way of filling the AOF from a source: replication, or a scan.
#pragma once

#include <optional>
#include <string_view>

#include "core/keys/key_reader.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

// Safe from any thread. Where Feed has a function of the same name, that has the description.
class SourceLink : public OffsetProber {
 public:
  virtual void Start() = 0;
  // Starts over from locating the source. Only after Start.
  virtual void Restart() = 0;

  // In the epoch of `view`; nothing while the source is out of reach.
  [[nodiscard]] virtual std::optional<Offset> SourceOffset(const aof::View& view) const = 0;
  [[nodiscard]] virtual std::optional<Millis> AgeOf(Offset offset) const = 0;
  // What is wrong although no connection has failed.
  virtual Status Suspicion(const LinkStatus::Facts& facts, const aof::View& view) const = 0;

  virtual Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) = 0;
};

}  // namespace keyferry::link

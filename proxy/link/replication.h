// Fills the AOF as a replica: the link, and the watch beside it.
#pragma once

#include <optional>

#include "proxy/link/link.h"
#include "proxy/link/shared/intake.h"
#include "proxy/link/watch.h"

namespace keyferry::link {

class Replication final : public Intake {
 public:
  explicit Replication(const Shared& shared) : shared_(shared) {}

  void Start() override { link_.emplace(shared_, watch_.emplace(shared_)); }
  void Restart() override;

  [[nodiscard]] std::optional<Offset> SourceOffset(const aof::View& view) const override;
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const override;
  Status Suspicion(const Board::Facts& facts, const aof::View& view) const override;

  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) override;
  OffsetProbe NewProbe() override;
  Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe,
                              std::string_view reply) override;

 private:
  // The gauge's figures are of the epoch that it last heard of, which may have ended.
  [[nodiscard]] bool Gauged(const aof::View& view) const;

  const Shared& shared_;
  std::optional<Watch> watch_;
  std::optional<Link> link_;  // Calls on the watch, and so ends first.
};

}  // namespace keyferry::link

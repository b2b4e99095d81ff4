// Fills the AOF as a replica: the link, and the watch beside it.
#pragma once

#include <optional>

#include "proxy/link/psync/replica_link.h"
#include "proxy/link/psync/source_sampler.h"
#include "proxy/link/source/source_link.h"

namespace keyferry::link {

class PsyncLink final : public SourceLink {
 public:
  explicit PsyncLink(const FeedParts& feed) : feed_(feed) {}

  void Start() override { link_.emplace(feed_, sampler_.emplace(feed_)); }
  void Restart() override;

  [[nodiscard]] std::optional<Offset> SourceOffset(const aof::View& view) const override;
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const override;
  Status Suspicion(const LinkStatus::Facts& facts, const aof::View& view) const override;

  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) override;
  OffsetProbe NewProbe() override;
  Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe,
                              std::string_view reply) override;

 private:
  // The source position's figures are of the epoch that it last heard of, which may have ended.
  [[nodiscard]] bool IsSampled(const aof::View& view) const;

  const FeedParts& feed_;
  std::optional<SourceSampler> sampler_;
  std::optional<ReplicaLink> link_;  // Calls on the watch, and so ends first.
};

}  // namespace keyferry::link

// Fills the AOF from a source that forbids replication. docs/scan-mode.md says how, and what is
// weaker.
#pragma once

#include <optional>

#include "core/net/restartable_task.h"
#include "proxy/link/scan/changes.h"
#include "proxy/link/scan/rounds.h"
#include "proxy/link/source/reconnects.h"
#include "proxy/link/source/source_link.h"

namespace keyferry::scan {

class ScanLink final : public link::SourceLink {
 public:
  explicit ScanLink(const link::FeedParts& feed) : feed_(feed), reconnects_(feed) {}

  void Start() override;
  // With a new scan.
  void Restart() override;

  // The AOF's end, if the source is being followed.
  [[nodiscard]] std::optional<Offset> SourceOffset(const aof::View& view) const override;
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const override;
  Status Suspicion(const link::LinkStatus::Facts& facts, const aof::View& view) const override;

  // A point by which the AOF has every change that was made before the call.
  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) override {
    return rounds_.AwaitEnd(loop, timeout);
  }
  // For one reader at a time. What it has read may be older than the AOF at the point that Resolve
  // gives, but each key for which that is so is written again after the point.
  OffsetProbe NewProbe() override;
  Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe,
                              std::string_view reply) override;

 private:
  void Run(net::Loop& loop);
  // One epoch, from locating the source to the first gap. Returns why it ended.
  Status Attempt(net::Loop& loop);
  void WarnOnce(bool& warned, std::string_view text) const;

  const link::FeedParts& feed_;
  Changes changes_;
  Rounds rounds_;
  link::Reconnects reconnects_;
  bool scanned_ = false;  // In this attempt.
  bool warned_of_config_ = false;
  bool warned_of_statistics_ = false;
  std::optional<net::RestartableTask> task_;
};

}  // namespace keyferry::scan

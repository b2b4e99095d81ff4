// Fills the AOF from a source that forbids replication. docs/scan-mode.md says how, and what is
// weaker.
#pragma once

#include <optional>

#include "proxy/link/scan/changes.h"
#include "proxy/link/scan/rounds.h"
#include "proxy/link/shared/attempts.h"
#include "proxy/link/shared/intake.h"
#include "proxy/link/shared/routine.h"

namespace keyferry::scan {

class Scanner final : public link::Intake {
 public:
  explicit Scanner(const link::Shared& shared) : shared_(shared), attempts_(shared) {}

  void Start() override;
  // With a new scan.
  void Restart() override;

  // The AOF's end, if the source is being followed.
  [[nodiscard]] std::optional<Offset> SourceOffset(const aof::View& view) const override;
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const override;
  Status Suspicion(const link::Board::Facts& facts, const aof::View& view) const override;

  // A point by which the AOF has every change that was made before the call.
  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) override {
    return rounds_.AwaitEnd(loop, timeout);
  }
  // For one reader at a time. What it has read may be older than the AOF at the point that Resolve
  // gives, but each key for which that is so is written again after the point.
  link::OffsetProbe NewProbe() override;
  Result<StreamPoint> Resolve(net::Loop& loop, const link::OffsetProbe& probe,
                              std::string_view reply) override;

 private:
  void Run(net::Loop& loop);
  // One epoch, from locating the source to the first gap. Returns why it ended.
  Status Attempt(net::Loop& loop);
  void WarnOnce(bool& warned, std::string_view text) const;

  const link::Shared& shared_;
  Changes changes_;
  Rounds rounds_;
  link::Attempts attempts_;
  bool scanned_ = false;  // In this attempt.
  bool warned_of_config_ = false;
  bool warned_of_statistics_ = false;
  std::optional<link::Routine> routine_;
};

}  // namespace keyferry::scan

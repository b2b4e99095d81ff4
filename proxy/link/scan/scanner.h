// Fills the AOF from a source that forbids replication. docs/scan-mode.md says how, and what is
// weaker. It stands behind link::Feed, in the place of the link and the watch.
#pragma once

#include <optional>
#include <string>

#include "proxy/link/board.h"
#include "proxy/link/routine.h"
#include "proxy/link/scan/changes.h"
#include "proxy/link/scan/rounds.h"

namespace keyferry::scan {

// Safe from any thread.
class Scanner {
 public:
  explicit Scanner(const link::Shared& shared) : shared_(shared) {}

  void Start();
  // Starts over from locating the source, with a new scan. Only after Start.
  void Restart();

  // The AOF's end, if the source is being followed.
  [[nodiscard]] std::optional<StreamPoint> end() const { return rounds_.end(); }
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const { return rounds_.AgeOf(offset); }
  // A point by which the AOF has every change that was made before the call.
  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout) {
    return rounds_.AwaitEnd(loop, timeout);
  }
  // For one reader at a time. What it has read may be older than the AOF at the point that Resolve
  // gives, but each key for which that is so is written again after the point.
  link::OffsetProbe NewProbe();
  Result<StreamPoint> Resolve(net::Loop& loop, const link::OffsetProbe& probe);

 private:
  void Run(net::Loop& loop);
  // One epoch, from locating the source to the first gap. Returns why it ended.
  Status Attempt(net::Loop& loop);
  // Shows why an attempt ended. False to give up.
  bool Conclude(Status why);
  void WarnOnce(bool& warned, std::string_view text) const;

  const link::Shared& shared_;
  Changes changes_;
  Rounds rounds_;
  SteadyTime started_;
  bool source_exists_ = false;  // It has been scanned, now or in an earlier run on this folder.
  bool scanned_ = false;        // In this attempt.
  bool warned_of_config_ = false;
  bool warned_of_statistics_ = false;
  std::string last_logged_;
  std::optional<link::Routine> routine_;
};

}  // namespace keyferry::scan

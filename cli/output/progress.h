// How far a job has come, as one line.
#pragma once

#include <deque>
#include <optional>
#include <string>

#include "migrate/report/status_report.h"

namespace keyferry::cli {

// The recent rate of a growing count.
class Pace {
 public:
  void Note(SteadyTime now, uint64_t count);
  [[nodiscard]] std::optional<uint64_t> per_second() const;
  // "  12.3 s left" until the count is `total`, or nothing if that cannot be told.
  [[nodiscard]] std::string TimeLeft(uint64_t total) const;

 private:
  struct Sample {
    SteadyTime time;
    uint64_t count;
  };
  std::deque<Sample> samples_;
};

uint64_t Sum(const migrate::Report& report, uint64_t migrate::ShardReport::*field);

// "540 pairs: 1 failed, 539 in-sync; 20 switched".
std::string CountStates(const migrate::Report& report);

// "3 ms (120 B)", or "unknown".
std::string FormatLag(std::optional<Millis> lag, std::optional<int64_t> bytes);

// Takes a sidecar's reports in turn; rates come from their differences.
class ProgressLine {
 public:
  std::string Next(SteadyTime now, const migrate::Report& report);

 private:
  std::string Snapshot(SteadyTime now, const migrate::Report& report);
  std::string Stream(const migrate::Report& report) const;

  Pace bytes_;
  Pace keys_;
  Pace commands_;
};

}  // namespace keyferry::cli

// What `keyferry lag` found. An empty optional is an unknown figure. Texts are printable.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"

namespace keyferry::lag {

// Worst first.
enum class Verdict { kStalled, kBehind, kUnknown, kSyncing, kOk };
inline constexpr std::array kVerdicts = {Verdict::kStalled, Verdict::kBehind, Verdict::kUnknown,
                                         Verdict::kSyncing, Verdict::kOk};

enum class Basis { kMeasured, kEstimated, kAtLeast };

struct Delay {
  Millis time{};
  Basis basis = Basis::kMeasured;
};

struct ReplicaReport {
  std::string address;   // As the master lists it. Port 0 if the replica announced none.
  std::string link;      // Where its connection comes from, if known.
  bool attached = true;  // The master lists it.
  std::optional<bool> acks;
  Verdict verdict = Verdict::kUnknown;
  std::optional<int64_t> lag_bytes;
  std::optional<Delay> lag;
  // The master's own offset= and lag= for it.
  std::optional<Offset> listed_offset;
  std::optional<int64_t> listed_lag_seconds;
  std::string evidence;
  std::string advice;
};

struct MasterReport {
  std::string address;
  std::string error;  // Why it could not be inspected.
  std::optional<Offset> offset;
  std::vector<ReplicaReport> replicas;
  size_t missing_replicas = 0;  // Of the fewest that it should have.

  [[nodiscard]] size_t attached() const;
};

struct FleetReport {
  WallTime finished;
  Millis took{};
  std::vector<MasterReport> masters;

  [[nodiscard]] size_t Count(Verdict verdict) const;
  [[nodiscard]] size_t unreachable() const;
  [[nodiscard]] size_t short_of_replicas() const;
  // Every master answered and has enough replicas, and every replica is ok.
  [[nodiscard]] bool healthy() const;
};

std::string_view VerdictName(Verdict verdict);
std::string_view BasisName(Basis basis);

}  // namespace keyferry::lag

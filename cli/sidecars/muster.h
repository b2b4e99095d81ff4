// Finding the keyferries that a command is for, and asking how they are.
#pragma once

#include <functional>
#include <vector>

#include "cli/sidecars/merge.h"
#include "config/options.h"
#include "core/net/loop.h"

namespace keyferry::cli {

struct Muster {
  std::vector<SidecarReport> sidecars;  // Of pairs, only those that --only chooses.

  [[nodiscard]] bool of_pairs() const;
  // For the first that has ended or does not answer.
  [[nodiscard]] Status AllRunning() const;
};

// Asks all at once. Fails if `only` has a glob that can match nothing.
Result<Muster> CallMuster(net::Loop& loop, const std::vector<control::Whereabouts>& places,
                          const std::vector<std::string>& only);
// The same for reports that have come otherwise.
Result<Muster> Choose(std::vector<SidecarReport> sidecars, const std::vector<std::string>& only);

// Well within what one control socket serves.
inline constexpr size_t kPairsAtOnce = 12;

// Does `work` for each of `count`. A lane takes the next as soon as it is free.
void InParallel(net::Loop& loop, size_t count, const std::function<void(net::Loop&, size_t)>& work,
                size_t most_at_once = kPairsAtOnce);

}  // namespace keyferry::cli

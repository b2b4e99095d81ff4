// What a running migration tells the others: between which servers it carries which keys. It is the
// name of a connection to each side, so it ends with the process. docs/internals/journal.md has the
// format.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "config/options.h"
#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::migrate {

// What a replication group or a cluster is known by, whichever address leads to it.
using ServerIds = std::set<std::string>;

struct Claim {
  std::string id;    // The migration's.
  WallTime started;  // When its process did.
  ServerIds sources;
  ServerIds targets;
  // Where other migrations bring the sources' writes from, and take the targets' to.
  ServerIds upstream;
  ServerIds downstream;
  config::SelectionOptions selection;
  std::set<Db> dbs;  // The source's that are in use.
  Millis idle{0};    // Of a claim that was read from a server: since its process last spoke.

  [[nodiscard]] std::string Encode() const;
  // Nothing for the name of any other client.
  static std::optional<Claim> Decode(std::string_view name);

  [[nodiscard]] bool IsOlderThan(const Claim& other) const;
  [[nodiscard]] bool SharesSourceWith(const Claim& other) const;
  [[nodiscard]] bool SharesTargetWith(const Claim& other) const;
  // Takes `upstream` and `downstream` from the claims that were seen on its two sides.
  void Link(const std::vector<Claim>& others);
};

// Fails if, beside `other`, our writes would come back to their source or reach a server twice.
// `ours` has been linked.
Status CheckNoSecondPath(const Claim& ours, const Claim& other);
// Whether `--existing flush` with that selection would delete keys of `other`, on the same target.
bool FlushWouldReach(const config::SelectionOptions& flushed, const Claim& other);

// The claims in a reply to CLIENT LIST.
std::vector<Claim> ClaimsIn(std::string_view client_list);

}  // namespace keyferry::migrate

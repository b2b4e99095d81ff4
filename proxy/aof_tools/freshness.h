// How far an AOF reaches in its source's stream, and which of several reaches furthest.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/aof_tools/locate.h"

namespace keyferry::aof_tools {

enum class Evidence {
  kEndOffset,
  kLedger,         // Ours, not closed in good order: counted on from the ledger, and exact.
  kStartPlusSize,  // A guess: the source's stream has bytes that never enter a server's AOF.
  kChangeTime,
};

// "endoffset", "ledger", "startoffset+size" or "mtime".
std::string_view EvidenceName(Evidence evidence);

struct Freshness {
  std::string name;
  Evidence evidence = Evidence::kChangeTime;
  std::optional<Offset> offset;
  WallTime changed;
  aof::Identity history;  // The id is empty if neither a ledger nor the base tells it.
  bool whole = true;      // Whether all of its files are there.
};

Result<Freshness> FreshnessOf(const Aof& aof, std::string name);

// Sorts the freshest first: by offset, those without one last, then by time. Returns the reasons
// why that order may mislead.
std::vector<std::string> Rank(std::vector<Freshness>& candidates);

}  // namespace keyferry::aof_tools

// Finds the AOF that a path stands for, ours or a server's own, and lists its files.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "proxy/aof/ledger.h"
#include "proxy/aof/manifest.h"

namespace keyferry::aof_tools {

struct Part {
  aof::ManifestEntry entry;  // A single file counts as a base, named by its path.
  std::string path;
  std::optional<uint64_t> size;  // Nothing if the file is missing.
  WallTime changed;
};

struct Aof {
  std::string path;  // Of the manifest or the single file.
  bool multi_part = false;
  std::vector<Part> parts;            // In the order of loading; no history files.
  std::optional<aof::Ledger> ledger;  // Of a multi-part AOF of ours.
  Status ledger_problem;              // Why a ledger that is there is not given.
};

// The manifests or single files that `path` stands for: a file itself, the AOF in a folder, or that
// of each shard in a data folder. kGone if there is none.
Result<std::vector<std::string>> Locate(const std::string& path);

// `path` is one that Locate gave. kDamaged for a manifest that Redis would refuse.
Result<Aof> Describe(const std::string& path);

// The keyferry data folder that a manifest or AOF file lies in.
std::optional<std::string> DataFolderOf(const std::string& path);

// The ledger's record of one of the incremental files, or null.
const aof::Segment* SegmentOf(const Aof& aof, const Part& part);

}  // namespace keyferry::aof_tools

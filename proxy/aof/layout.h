// Where things are in a shard's folder.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "proxy/aof/ledger.h"

namespace keyferry::aof {

inline constexpr std::string_view kAofFolderName = "appendonlydir";
inline constexpr std::string_view kManifestName = "appendonly.aof.manifest";
inline constexpr std::string_view kLedgerName = "ledger";  // Beside the AOF's folder.
inline constexpr std::string_view kBaseSuffix = ".base.rdb";
inline constexpr std::string_view kIncrSuffix = ".incr.aof";
// What has this prefix was never part of the AOF.
inline constexpr std::string_view kTemporaryPrefix = "temp-";
// The manifest lists this file, which does not exist, where applied files have been dropped.
inline constexpr std::string_view kGapName = "applied-files-were-dropped";

std::string BaseName(uint64_t seq);
std::string IncrName(const Segment& segment);
// Oldest first.
std::vector<std::string> FileNames(const History& history);
std::string ManifestText(const History& history, bool closed);

class Layout {
 public:
  explicit Layout(std::string dir) : dir_(std::move(dir)) {}

  [[nodiscard]] const std::string& dir() const { return dir_; }
  [[nodiscard]] std::string aof_dir() const { return Beside(kAofFolderName); }
  [[nodiscard]] std::string retired_dir() const { return Beside("retired"); }
  [[nodiscard]] std::string ledger() const { return Beside(kLedgerName); }
  [[nodiscard]] std::string reserve() const { return Beside("reserve"); }
  [[nodiscard]] std::string manifest() const { return InAof(kManifestName); }
  [[nodiscard]] std::string InAof(std::string_view name) const {
    return aof_dir().append("/").append(name);
  }

 private:
  [[nodiscard]] std::string Beside(std::string_view name) const {
    return std::string(dir_).append("/").append(name);
  }

  std::string dir_;
};

}  // namespace keyferry::aof

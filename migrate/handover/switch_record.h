// What a data folder remembers of its switches, in switch.json.
//
// A migration is a series of legs. Leg 0 is the first copy, and lives in the data folder itself.
// Each switch starts the next, in the other direction, in a folder of its own.
#pragma once

#include <array>
#include <functional>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "core/base/guarded.h"
#include "core/base/units.h"
#include "core/io/file_system.h"

namespace keyferry::migrate {

struct SwitchRecord {
  // One of the two deployments.
  struct End {
    std::string address;             // As the operator gave it.
    std::vector<std::string> nodes;  // A cluster's.
    bool watched = false;            // By Sentinels.
    bool was_fenced = false;
    bool operator==(const End&) const = default;
  };
  struct Start {
    uint64_t epoch = 0;
    int64_t offset = 0;
    bool operator==(const Start&) const = default;
  };

  std::string id;           // The migration's; empty before the first attempt at a switch.
  std::string password;     // Of the user that holds the fence.
  std::array<End, 2> ends;  // The first copy's source, and its target.
  std::string selection;    // The first copy's, and the way back's; both encoded as claims are.
  std::string selection_back;
  uint64_t leg = 0;
  std::vector<Start> starts;          // Of the leg's shards, in their AOFs.
  bool fenced = false;                // The idle side.
  std::set<std::string> fenced_runs;  // The run ids of its servers.
  bool finished = false;

  // What is yet to be done.
  bool must_lower = false;  // A fence of ours on the side that is serving.
  bool must_close = false;  // The idle side's clients.
  bool must_run_hook = false;
  bool must_check = false;  // The idle side, for writes while its fence was down.
  std::vector<std::string> stray_keys;

  [[nodiscard]] size_t serving() const { return leg % 2; }
  [[nodiscard]] size_t idle() const { return 1 - serving(); }
  bool operator==(const SwitchRecord&) const = default;
};

// Safe from any thread.
class SwitchFile {
 public:
  static constexpr size_t kMostStrayKeys = 10;

  SwitchFile(io::FileSystem& files, std::string dir) : files_(files), dir_(std::move(dir)) {}

  Status Load();
  [[nodiscard]] SwitchRecord record() const { return record_.Get(); }
  // Durable when it returns, and without effect if it fails.
  Status Update(const std::function<void(SwitchRecord&)>& change);
  // `key` is printable.
  Status NoteStray(const std::string& key);

  [[nodiscard]] std::string LegDir(uint64_t leg) const;

 private:
  io::FileSystem& files_;
  std::string dir_;
  std::mutex writing_;
  Guarded<SwitchRecord> record_;
};

}  // namespace keyferry::migrate

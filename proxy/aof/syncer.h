// Everything that waits for the disk: syncs, the ledger and manifest, and giving back space.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/io/file_system.h"
#include "core/net/loop.h"
#include "proxy/aof/ledger.h"
#include "proxy/aof/scrubber.h"

namespace keyferry::aof {

struct Catalog;
class Writer;

class AofSyncer {
 public:
  AofSyncer(Catalog& catalog, Writer& writer)
      : catalog_(catalog), writer_(writer), scrubber_(catalog) {}

  // Runs rounds on a thread of its own from now on.
  void Start();
  // What that thread does each second. Only for a syncer that was not started.
  Status RunRound() { return Round(true); }
  // Stops the thread, and records that the files end here.
  Status Close();

  // From any thread: syncs what has been written without waiting for the next second.
  void RequestSync();
  // From any thread: waits until the ledger on disk has every file that the AOF has now.
  Status AwaitSaved(net::Loop& loop);

 private:
  // What one round makes durable, as it stood at one instant.
  struct Batch {
    uint64_t revision = 0;
    std::vector<std::shared_ptr<io::File>> files;
    bool folder = false;
    Epoch epoch = Epoch::kNone;  // That `end` or `base_bytes` belongs to.
    std::optional<Mark> end;
    uint64_t base_bytes = 0;
    std::optional<Ledger> ledger;
    std::vector<std::string> leaving;
    std::vector<std::string> receipts;
  };

  void Run(net::Loop& loop);
  Status Round(bool on_the_second);
  // Has the files that can be made anew written again, if they are not as we left them.
  void CheckOwnFiles();
  void MakeRoom();
  std::optional<Batch> TakeBatch(bool on_the_second);
  Status Sync(const Batch& batch);
  Status Save(Batch& batch);
  Status RemoveLeaving(const std::vector<std::string>& names);
  Status KeepReserve();
  void Measure();
  Status Conclude(Status outcome);

  Catalog& catalog_;
  Writer& writer_;
  Scrubber scrubber_;
  bool closing_ = false;
  uint64_t tried_revision_ = 0;
  std::string ledger_text_;
  std::string manifest_text_;
  bool has_reserve_ = false;
  std::unique_ptr<net::Worker> worker_;
};

}  // namespace keyferry::aof

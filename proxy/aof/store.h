// One shard's multi-part AOF and ledger. The link writes; any thread reads.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "proxy/base/units.h"
#include "proxy/io/file_system.h"
#include "proxy/net/loop.h"
#include "proxy/resp/command.h"

namespace keyferry::aof {

enum class BaseState { kNone, kReceiving, kComplete, kDropped };

// What readers can have now. While a new snapshot arrives, this describes the new epoch.
struct View {
  Epoch epoch = Epoch::kNone;  // Random, and new with each full sync, finished or not.
  BaseState base = BaseState::kNone;
  uint64_t base_seq = 0;  // Changes with a rewrite too.
  uint64_t base_bytes = 0;
  std::optional<uint64_t> base_total_bytes;
  // The rest holds once the base is complete or dropped.
  Offset base_offset;
  Offset first;     // The oldest offset that a cursor can start from.
  Offset received;  // Never inside a command or a transaction.
  Offset durable;
  std::string replication_id;
};

// A command of the stream. Its views are valid until the cursor's next call.
struct Entry {
  resp::Args args;
  std::string_view raw;
  Db db = 0;   // Selected when the command runs; for SELECT, the new one.
  Offset end;  // The source's offset just past it.
  // A relative expiry that was made absolute with an estimate of the source's time.
  bool estimated = false;
};

// Follows the stream across files. Gives every command that the source sent, PING, SELECT and
// MULTI included, and nothing of the AOF's own.
class Cursor {
 public:
  // Never waits: null at View::received. kGone once the epoch is over or the files are dropped.
  Result<const Entry*> Next();
  // The end of the last entry given.
  [[nodiscard]] Offset offset() const;
};

// A file that the AOF no longer needs, kept until the replay has noted the keys in it.
struct RetiredFile {
  std::string path;
  bool is_base = false;  // An RDB, perhaps cut short; otherwise commands, starting with SELECT.
};

class Store {
 public:
  [[nodiscard]] View view() const;
  // Notified whenever view() changes.
  net::Notifier& changes();

  // Follows the base as it grows, waiting on `loop`. kGone if it is dropped or abandoned.
  Result<std::unique_ptr<io::ByteSource>> OpenBase(net::Loop& loop, Epoch epoch, uint64_t base_seq);
  // `from` is the end of a command, between View::first and View::received; else kGone.
  Result<std::unique_ptr<Cursor>> OpenCursor(StreamPoint from);

  // What the target has confirmed. It is acknowledged to the source and noted in the ledger, and
  // nothing after it is reclaimed. It may move back. Nothing: the base is not yet loaded.
  void SetApplied(std::optional<StreamPoint> point);
  // The last one set, or the ledger's after a restart.
  [[nodiscard]] std::optional<StreamPoint> applied() const;

  // Oldest first. Every file of an epoch is listed here before a later epoch's base is complete.
  Result<std::vector<RetiredFile>> Retired();
  Status Discard(const RetiredFile& file);

  // Of the shard's whole folder.
  [[nodiscard]] uint64_t disk_bytes() const;
};

}  // namespace keyferry::aof

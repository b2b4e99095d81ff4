// One shard's multi-part AOF and ledger. The link writes; any thread reads.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "config/options.h"
#include "proxy/aof/ledger.h"
#include "proxy/base/units.h"
#include "proxy/io/file_system.h"
#include "proxy/net/loop.h"
#include "proxy/resp/command.h"

namespace keyferry::aof {

struct Catalog;
class IncrReader;
class Keeper;
class Writer;

// A complete base may outlive the files after it: then View::first is past View::base_offset.
enum class BaseState { kNone, kReceiving, kComplete, kDropped };

// What readers can have now. While a new snapshot arrives, this describes the new epoch; between
// the end of one epoch and the next snapshot, there is none.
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
  ~Cursor();

  // Never waits: null at View::received. kGone once the epoch is over or the files are dropped.
  Result<const Entry*> Next();
  // The end of the last entry given.
  [[nodiscard]] Offset offset() const;
  // The same point in full, but for its time and checksum.
  [[nodiscard]] const Mark& mark() const;

 private:
  friend class Store;
  friend class Rewrite;
  Cursor(Catalog& catalog, Epoch epoch);

  // Goes to the last known mark whose `measure` is not past `target`.
  Status Approach(Offset target, Offset Mark::*measure);
  Status Seek(Offset target);
  // Learns how far it may read, and in which file.
  Status Advance();

  Catalog& catalog_;
  Epoch epoch_;
  Segment segment_;
  Offset limit_;
  std::unique_ptr<IncrReader> reader_;
};

// The AOF as downstream replicas see it. Its offsets count served bytes. They and the id are the
// source's own until a command is rewritten; from there a derived id continues the old one.
struct ServedView {
  Epoch epoch = Epoch::kNone;
  Identity identity;  // Redis's second_repl_offset is previous_end + 1.
  Offset first;
  Offset end;
  bool has_base = false;  // Whether the rest holds, so that a full sync can be served.
  uint64_t base_seq = 0;
  uint64_t base_bytes = 0;
  Offset base_offset;
  Db base_db = 0;  // Selected where the stream leaves the base.

  // Whether a replica that has `offset` bytes of history `id` can carry on from here.
  [[nodiscard]] bool Continues(std::string_view id, Offset offset) const;
};

class ServedCursor {
 public:
  // Never waits: empty at ServedView::end. Valid until the next call. kGone as for Cursor, and
  // once the served id has changed: the replica must come back to learn the new one.
  Result<std::string_view> Next();
  // Just past the last bytes given.
  [[nodiscard]] Offset offset() const { return offset_; }

 private:
  friend class Store;
  ServedCursor(Catalog& catalog, std::unique_ptr<Cursor> cursor, std::string id, Offset offset)
      : catalog_(catalog), cursor_(std::move(cursor)), id_(std::move(id)), offset_(offset) {}

  Result<std::string_view> Gather();

  Catalog& catalog_;
  std::unique_ptr<Cursor> cursor_;
  std::string id_;
  Offset offset_;
  std::string gathered_;
  std::string_view large_;  // What is left of a command too large to gather.
};

// A file that the AOF no longer needs, kept until the replay has noted the keys in it.
struct RetiredFile {
  std::string path;
  bool is_base = false;  // An RDB, perhaps cut short; otherwise commands, starting with SELECT.
};

struct StoreOptions {
  std::string dir;
  config::AofOptions aof;
  bool has_target = false;
};

// Outlives its cursors and base readers.
class Store {
 public:
  // Recovers the folder, or makes it.
  static Result<std::unique_ptr<Store>> Open(io::FileSystem& files, StoreOptions options);
  // Closes the AOF in good order.
  ~Store();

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

  // Oldest first. Every file of an epoch is listed here before a later epoch's base is complete,
  // and so is every file that a view() before the call no longer showed.
  Result<std::vector<RetiredFile>> Retired();
  Status Discard(const RetiredFile& file);

  // Of the shard's whole folder.
  [[nodiscard]] uint64_t disk_bytes() const;

  // Nothing until a base is complete, and while a new one arrives.
  [[nodiscard]] std::optional<ServedView> served() const;
  // `from` is any served offset from ServedView::first to its end. `id` is the one that the
  // replica has been told, which must be the current one; empty for a SYNC client, which has none.
  Result<std::unique_ptr<ServedCursor>> OpenServed(Epoch epoch, std::string id, Offset from);

  // The rest is for the link.
  Writer& writer() { return *writer_; }
  Keeper& keeper() { return *keeper_; }
  // How far the stream is safe with us: applied, or without a target durable. Nothing until the
  // base is.
  [[nodiscard]] std::optional<StreamPoint> confirmed() const;
  // Notified when confirmed() changes.
  net::Notifier& confirmations();
  // Where the source stood at a few past times, oldest first.
  [[nodiscard]] std::vector<Mark> Marks() const;
  [[nodiscard]] uint64_t full_syncs() const;
  // What keeps the files from being synced or recorded. kFailed does not pass.
  Status obstacle() const;

 private:
  friend class Rewrite;
  Store();

  std::unique_ptr<Catalog> catalog_;
  std::unique_ptr<Writer> writer_;
  std::unique_ptr<Keeper> keeper_;
};

}  // namespace keyferry::aof

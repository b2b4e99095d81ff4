// One shard's multi-part AOF and ledger. The link writes; any thread reads.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/io/file_system.h"
#include "core/net/loop.h"
#include "proxy/aof/cursor.h"
#include "proxy/aof/ledger.h"
#include "proxy/aof/served.h"
#include "proxy/aof/view.h"

namespace keyferry::aof {

struct Catalog;
class AofSyncer;
class Writer;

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
  // and so is every file that a view() before the call no longer showed. One that is missing or
  // damaged goes to StoreOptions::on_loss instead. Both are for one thread at a time.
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
  AofSyncer& syncer() { return *syncer_; }
  // How far the stream is safe with us: applied, or without a target durable. Nothing until the
  // base is.
  [[nodiscard]] std::optional<StreamPoint> confirmed() const;
  // Notified when confirmed() changes.
  net::Notifier& confirmations();
  // Where the source stood at a few past times, oldest first.
  [[nodiscard]] std::vector<Mark> Marks() const;
  [[nodiscard]] uint64_t full_syncs() const;
  // What the source has just said, while it was on the history of `epoch`.
  void NoteKeyCount(Epoch epoch, KeyCount count);
  // The latest that had a whole base, even if it has ended.
  [[nodiscard]] std::optional<History> LastHistory() const;
  // About how many keys there are at its end. This may read all its files.
  Result<uint64_t> CountKeys(net::Loop& loop, const History& history) const;
  // The ledger's note, which a new whole base removes.
  [[nodiscard]] std::optional<ResetRecord> source_reset() const;
  // `change` runs under the store's lock, and says whether it has changed anything, as this does.
  bool ChangeSourceReset(const std::function<bool(std::optional<ResetRecord>&)>& change);
  // What keeps the files from being synced or recorded. kFailed does not pass.
  Status obstacle() const;

 private:
  friend class Rewrite;
  Store();

  std::unique_ptr<Catalog> catalog_;
  std::unique_ptr<Writer> writer_;
  std::unique_ptr<AofSyncer> syncer_;
};

}  // namespace keyferry::aof

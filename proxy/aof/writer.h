// The link's way into the AOF. It writes and never syncs; the syncer does that.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <string_view>

#include "core/io/file_system.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

struct Catalog;
enum class Use;

// Whole commands, in the form that the file takes them.
struct Piece {
  std::string_view bytes;
  int64_t source_bytes = 0;
  int64_t served_bytes = 0;  // `bytes` without the annotations.
  Db db = 0;                 // Selected at the end.
  bool rewritten = false;
  bool in_transaction = false;  // At the end. Readers then get nothing of it yet.
};

// Where the stream can be taken up again.
struct Tip {
  Epoch epoch = Epoch::kNone;
  Identity source;
  Offset offset;
  Db db = 0;
};

// Safe from any thread. A call that fails with kNoSpace has changed nothing and can be repeated.
// Calls for an epoch that has ended are kGone.
class Writer {
 public:
  // `last` is the history's last file, if it can be continued.
  Writer(Catalog& catalog, std::shared_ptr<io::File> last);

  // Ends the current epoch and starts another.
  Result<Epoch> BeginBase(const SnapshotOrigin& origin);
  Status AppendBase(std::string_view bytes);
  // `crc` is of all the bytes. The stream can be appended at once.
  Status FinishBase(uint64_t crc);
  // Starts an epoch whose base counts as dropped, for a target that has the data already.
  Result<Epoch> BeginWithoutBase(const SnapshotOrigin& origin);
  // Gives up `epoch`, whether its base is whole or not. False if it is not the current one.
  bool End(Epoch epoch);

  [[nodiscard]] std::optional<Tip> tip() const;
  Status ChangeId(std::string_view id);
  Status Append(const Piece& piece, WallTime source_time);
  // Cuts an unfinished transaction, which the source will send again.
  void Rewind();

  // Closes the last file once the stream has reached `offset`, which may be now.
  void RotateAt(Offset offset);

 private:
  Status Write(io::File& file, uint64_t position, std::string_view bytes);
  Status Starve(Status why, bool disk_is_full);
  void CutBack(io::File& file, uint64_t size);
  Result<std::shared_ptr<io::File>> CreateIncr(Epoch epoch, const Segment& segment);
  Status Admit(size_t bytes);
  Status FindRoom(Use use, size_t bytes);
  Status Install(History history);
  void Commit(History& history);
  void RotateIfDue();
  void EndCurrent();

  Catalog& catalog_;
  std::mutex mutex_;  // Taken before the catalog's.
  std::shared_ptr<io::File> base_;
  std::shared_ptr<io::File> incr_;
  Mark committed_;
  Mark written_;  // Past committed_ inside a transaction.
  bool rewritten_ = false;
  std::optional<Offset> rotate_at_;
  uint64_t unprobed_bytes_ = 0;  // Since the disk was last seen to have its headroom.
};

}  // namespace keyferry::aof

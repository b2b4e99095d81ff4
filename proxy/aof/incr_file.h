// Incremental files: the stream as it came, with annotations where the file differs from it.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "core/base/input_buffer.h"
#include "core/io/file_system.h"
#include "core/resp/command.h"
#include "proxy/aof/checksums.h"
#include "proxy/aof/entry.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

// What a file that starts at `start` begins with: a SELECT, and its place in the stream.
std::string IncrHeader(Epoch epoch, const Mark& start);
// `point` as the start of a file with that header.
Mark AfterHeader(std::string_view header, Mark point);

// Goes before a command that took `source_bytes` in the source's stream.
void AppendRewrittenNote(std::string& out, size_t source_bytes, bool estimated);
// Says that the source goes by `id` from here on.
std::string NewIdNote(std::string_view id);

// The database that a SELECT names.
std::optional<Db> SelectedDb(resp::Args args);

// Whether a transaction is open after a command, given whether one was `open` before it.
bool OpenAfter(resp::Args args, bool open);

// `crc` continued over the file's bytes from `from` to `to`.
Result<uint64_t> CrcOfRange(io::ByteSource& file, uint64_t from, uint64_t to, uint64_t crc);

// Reads one file from a mark, and keeps count of offsets and the database.
class IncrReader {
 public:
  IncrReader(std::shared_ptr<io::File> file, const Mark& from)
      : file_(std::move(file)), mark_(from), read_position_(from.position) {}

  // Bytes from this position on are not read. Those before it are taken as they are.
  void set_limit(uint64_t position) { limit_ = position; }
  // In place of set_limit: bytes before `end` are read, and checked against its CRC.
  void CheckUpTo(const Mark& end);
  // Null where no whole command is left before the limit.
  Result<const Entry*> Next();
  // Gives back the memory that a huge command took. Ends the life of the last entry.
  void Shrink() { buffer_.Shrink(); }

  // Just past the last entry. The time and checksum stay those of the first mark.
  [[nodiscard]] const Mark& mark() const { return mark_; }
  // Whether the last entry differs from what the source sent.
  [[nodiscard]] bool rewritten() const { return rewritten_; }
  // From the latest NewIdNote; empty if there was none.
  [[nodiscard]] const std::string& source_id() const { return source_id_; }

 private:
  Status ReadMore();
  Status TakeNote(std::string_view line);
  Result<const Entry*> TakeCommand();

  std::shared_ptr<io::File> file_;
  std::optional<VerifyingReader> checked_;
  Mark mark_;
  uint64_t read_position_;
  uint64_t limit_ = 0;
  InputBuffer buffer_;
  resp::CommandScanner scanner_;
  Entry entry_;
  bool rewritten_ = false;
  std::string source_id_;
  // From a note on the command that comes next.
  int64_t noted_bytes_ = 0;
  bool noted_estimate_ = false;
};

}  // namespace keyferry::aof

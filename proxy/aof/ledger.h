// The ledger: what the AOF's files cannot say about themselves. docs/internals/aof.md has the
// format.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::aof {

inline constexpr int kFormatVersion = 2;
inline constexpr size_t kMaxLedgerBytes = 64 << 20;
// No stream gets this far, and sums of offsets below it cannot overflow.
inline constexpr int64_t kMaxOffset = int64_t{1} << 61;

// The first `bytes` of a file, as they were written.
struct FileChecksum {
  uint64_t bytes = 0;
  uint64_t crc = 0;
  // A base's last eight bytes, or 0 if unknown. Every RDB that ends with its own checksum has a CRC
  // of 0, so only this tells one from another.
  uint64_t trailer = 0;
};

// The end of a command in an incremental file.
struct Mark {
  Offset offset;
  Offset served;  // The offset that downstream replicas know this point by.
  uint64_t position = 0;
  Db db = 0;
  WallTime source_time;  // About when the source had written this much.
  uint64_t crc = 0;      // Of the file up to `position`.
};

// An incremental file. Each starts at the offset where the one before it ends.
struct Segment {
  uint64_t seq = 0;
  // Not 0 for the copy that a rewrite makes of the end of file `seq`: the seq of its base.
  uint64_t joins_base = 0;
  Mark start;  // Just past the file's header.
  Mark end;

  [[nodiscard]] FileChecksum contents() const { return {end.position, end.crc}; }
};

struct Base {
  uint64_t seq = 0;
  uint64_t bytes = 0;
  uint64_t crc = 0;
  Offset offset;
  Offset served;
  Db db = 0;
  bool dropped = false;
  uint64_t trailer = 0;

  [[nodiscard]] FileChecksum contents() const { return {bytes, crc, trailer}; }
};

// A replication id, and the one that it took over from.
struct Identity {
  std::string id;
  std::string previous_id;
  Offset previous_end;  // The two histories are the same up to here.

  bool operator==(const Identity&) const = default;
};

// How many keys the source had at a point of the stream.
struct KeyCount {
  uint64_t keys = 0;
  Offset offset;
  std::string id;  // What the source called its history then; may be empty.
};

// One whole snapshot and the stream after it.
struct History {
  Epoch epoch = Epoch::kNone;
  // It will never be read or continued, but stays on disk until another base is whole.
  bool ended = false;
  Identity source;  // The id is empty if the source gave none.
  // Present once the bytes that we serve are no longer the source's own.
  std::optional<Identity> served;
  Base base;
  // Not empty. After a rewrite the first few may lie before the base, waiting to be applied.
  std::vector<Segment> segments;
  std::vector<Mark> marks;        // By offset; a few points inside the segments.
  std::optional<KeyCount> count;  // The latest.

  [[nodiscard]] const Mark& end() const { return segments.back().end; }
  // Whether the base and the segments still add up to the data set.
  [[nodiscard]] bool whole() const {
    return !base.dropped && segments.front().start.offset <= base.offset;
  }
};

// What a source says of a snapshot before it sends it.
struct SnapshotOrigin {
  std::string id;
  Offset offset;
  Db db = 0;
  std::optional<uint64_t> total_bytes;
  WallTime source_time;
};

// A snapshot that is still arriving.
struct Incoming {
  Epoch epoch = Epoch::kNone;
  uint64_t base_seq = 0;
  uint64_t incr_seq = 0;  // Of the file that will follow it.
  SnapshotOrigin origin;
};

// A file that has left the AOF, and whose keys the replay has yet to note.
struct RetiredEntry {
  std::string name;  // As it was in the AOF.
  FileChecksum contents;
};

// The source came back with another history and too few keys.
struct ResetRecord {
  uint64_t held_keys = 0;
  uint64_t source_keys = 0;
  bool accepted = false;  // By the operator, until the next base is whole.
};

struct Ledger {
  uint64_t full_syncs = 0;
  uint64_t last_base_seq = 0;
  uint64_t last_incr_seq = 0;
  bool closed = false;  // In good order: nothing follows the last segment's end.
  std::optional<History> history;
  std::optional<Incoming> incoming;
  // As they were when the ledger was written. The files may hold more.
  Offset received;
  Offset durable;
  std::optional<StreamPoint> applied;
  std::vector<RetiredEntry> retired;
  std::optional<ResetRecord> reset;
};

// kFailed for a newer format, and kDamaged for anything else that is wrong.
Result<Ledger> ParseLedger(std::string_view text);
std::string FormatLedger(const Ledger& ledger);

// Nothing for a number that no stream can reach.
std::optional<Offset> ParseOffset(std::string_view text);
// 40 letters and digits.
bool IsReplicationId(std::string_view text);

}  // namespace keyferry::aof

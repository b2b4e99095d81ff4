// The stream at the source's offsets, as the replay reads it.
#pragma once

#include <memory>

#include "proxy/aof/entry.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

struct Catalog;
class IncrReader;

// Follows the stream across files. Gives every command that the source sent, PING, SELECT and
// MULTI included, and nothing of the AOF's own.
class Cursor {
 public:
  ~Cursor();

  // Never waits: null at View::received. kGone once the epoch is over or the files are dropped.
  // A file that is not as it was written ends the epoch.
  Result<const Entry*> Next();
  // The end of the last entry given.
  [[nodiscard]] Offset offset() const;
  // The same point in full, but for its time and checksum.
  [[nodiscard]] const Mark& mark() const;

 private:
  friend class Store;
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

}  // namespace keyferry::aof

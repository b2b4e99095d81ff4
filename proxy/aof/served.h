// The stream as bytes for downstream replicas.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "proxy/aof/cursor.h"

namespace keyferry::aof {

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

}  // namespace keyferry::aof

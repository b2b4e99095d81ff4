#include "proxy/link/source/replication_position.h"

namespace keyferry::link {

ReplicationPosition PositionOf(const resp::Info& info) {
  ReplicationPosition position{.offset = aof::ParseOffset(info.Text("master_repl_offset"))};
  const std::string_view id = info.Text("master_replid");
  position.history.id = id.empty() ? info.Text("run_id") : id;
  // The first offset that the former history does not share, or -1.
  if (const auto parted = aof::ParseOffset(info.Text("second_repl_offset"))) {
    position.history.previous_id = info.Text("master_replid2");
    position.history.previous_end = *parted + -1;
  }
  return position;
}

bool IsOn(const ReplicationPosition& position, const aof::Identity& ours) {
  const aof::Identity& theirs = position.history;
  if (!position.offset) return false;
  // Some proxies keep the ids out of INFO. Then the address is all there is to go by.
  if (theirs.id.empty()) return true;
  if (ours.id.empty()) return false;
  return theirs.id == ours.id ||
         (theirs.previous_id == ours.id && *position.offset <= theirs.previous_end) ||
         (theirs.id == ours.previous_id && *position.offset <= ours.previous_end);
}

}  // namespace keyferry::link

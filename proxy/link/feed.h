// The replica's half of one shard's pipeline: the link to the source, the watch on the source's
// offset and clock, and the AOF that they fill. It runs on threads of its own.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "config/options.h"
#include "proxy/aof/store.h"
#include "proxy/net/loop.h"

namespace keyferry::link {

struct FeedOptions {
  std::string dir;  // The shard's folder.
  // Asked before each connection, since the source may have moved.
  std::function<Result<config::Address>(net::Loop&)> locate;
  config::AofOptions aof;  // `reclaim` is not kAuto, and `max_disk_bytes` is this shard's share.
  config::LinkOptions link;
  // With a target, the applied offset is acknowledged and retired files wait for the replay.
  bool has_target = false;
  uint16_t listening_port = 0;
  // Waits for a turn to take a snapshot; the turn lasts while the result lives. May be empty.
  std::function<Result<std::shared_ptr<void>>(net::Loop&)> snapshot_turn;
};

struct FeedStatus {
  enum class Phase { kConnecting, kSnapshot, kStreaming, kFailed };

  Phase phase = Phase::kConnecting;
  std::string source;
  std::string protocol;                 // "psync" or "sync"; empty before the first handshake.
  Status obstacle;                      // What is in the way now, a silent source included.
  std::optional<Offset> source_offset;  // Nothing while the source is out of reach.
  // Add to an offset of the AOF, or to source_offset, for the source's own figure. Not zero only
  // over SYNC from a source whose snapshot does not give its offset.
  int64_t offset_shift = 0;
  std::optional<Millis> clock_skew;  // The source's clock less ours.
  uint64_t full_syncs = 0;           // Over the life of the folder.
  bool rewriting = false;
};

// What is published here is a marker of ours, and none of the application's.
inline constexpr std::string_view kMarkerChannel = "__keyferry__";

// A command whose reply tells the offset at which it ran, alone or as the last of a transaction.
struct OffsetProbe {
  std::vector<std::string> args;
};

// Safe from any thread. Destroying it closes the AOF in good order.
class Feed {
 public:
  // Recovers the folder. Nothing is asked of the source before Start.
  static Result<std::unique_ptr<Feed>> Open(io::FileSystem& files, FeedOptions options);
  ~Feed();
  void Start();

  aof::Store& store();
  [[nodiscard]] FeedStatus status() const;
  // The server that the link is on, or was last on.
  [[nodiscard]] std::optional<config::Address> address() const;
  // How long ago the source first went past `offset`: zero if it has not, nothing if unknown.
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const;

  // Asks the source now. kRetry while it is out of reach, or on another history than the AOF.
  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout);
  // For a connection of the caller's own. `reply` is the text of the probe's reply; errors are as
  // for ReadSourceOffset.
  OffsetProbe NewProbe();
  Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe, std::string_view reply);

  // Cuts the link and locates the source again.
  void Relocate();
  // Abandons `epoch`, if it is still the current one, and takes a full sync.
  void Resync(Epoch epoch);
  // Takes a fresh base over a second link, and waits until it has replaced the old one.
  // kRetry while the snapshot is still being received or loaded.
  Status Rewrite(net::Loop& loop);

 private:
  struct Parts;
  explicit Feed(std::unique_ptr<Parts> parts);
  std::unique_ptr<Parts> parts_;
};

}  // namespace keyferry::link

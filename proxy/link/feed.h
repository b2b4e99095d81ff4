// The replica's half of one shard's pipeline: the link to the source, the watch on the source's
// offset and clock, and the AOF that they fill. It runs on threads of its own.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string_view>

#include "core/keys/key_reader.h"
#include "core/net/loop.h"
#include "proxy/aof/store.h"
#include "proxy/link/source/feed_options.h"

namespace keyferry::link {

// What the caller of Feed::ReadSnapshot does, on its own thread. An error ends the snapshot.
struct SnapshotReader {
  // While the source keeps us waiting. It is given a point that the snapshot is not before, unless
  // the two links' bytes overtake each other by more than `slack`.
  std::function<Status(std::optional<StreamPoint> not_before)> meanwhile;
  Millis slack;
  // The RDB can be read only once, from start to end, and need not be read whole.
  std::function<Status(StreamPoint point, io::ByteSource& rdb)> read;
};

// Safe from any thread. Destroying it closes the AOF in good order.
class Feed final : public OffsetProber {
 public:
  // Recovers the folder. Nothing is asked of the source before Start.
  static Result<std::unique_ptr<Feed>> Open(io::FileSystem& files, FeedOptions options);
  ~Feed() override;
  // Before Start: has the stream begin where `info`, the source's INFO, says that it is, with no
  // snapshot. Until the source selects a database, that is taken to be 0.
  Result<Epoch> BeginAt(const resp::Info& info);
  void Start();

  aof::Store& store();
  [[nodiscard]] FeedStatus status() const;
  // The server that the link is on, or was last on.
  [[nodiscard]] std::optional<config::Address> address() const;
  // How long ago the source first went past `offset`: zero if it has not, nothing if unknown.
  [[nodiscard]] std::optional<Millis> AgeOf(Offset offset) const;

  // Asks the source now. kRetry while it is out of reach, or on another history than the AOF,
  // or held off after a reset.
  Result<StreamPoint> ReadSourceOffset(net::Loop& loop, Millis timeout);
  // For a connection of the caller's own. `reply` is the text of the probe's reply; errors are as
  // for ReadSourceOffset.
  OffsetProbe NewProbe() override;
  Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe,
                              std::string_view reply) override;

  // Whether ReadSnapshot can work. It cannot with a scan, or over SYNC before Redis 4.0.
  [[nodiscard]] bool has_snapshots() const;
  // Takes a snapshot over a second link. kRetry or kTimeout where it may be tried again.
  Status ReadSnapshot(net::Loop& loop, const SnapshotReader& reader);

  // Cuts the link and locates the source again.
  void Relocate();
  // Abandons `epoch`, if it is still the current one, and takes a full sync.
  void Resync(Epoch epoch);
  // Lifts the hold on a source that was reset, durably, and takes its snapshot. kFailed if there is
  // no hold. It waits for the disk.
  Status AcceptReset();
  // Takes a fresh base over a second link, and waits until it has replaced the old one.
  // kRetry while the snapshot is still being received or loaded.
  Status Rewrite(net::Loop& loop);

 private:
  struct Parts;
  explicit Feed(std::unique_ptr<Parts> parts);
  std::unique_ptr<Parts> parts_;
};

}  // namespace keyferry::link

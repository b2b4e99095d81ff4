// Reads keys whose DUMP would block the source: in pages while nobody writes to them, or else from
// a snapshot. Either takes long, so the replay and the guard go on meanwhile, as far as they can.
#pragma once

#include <functional>

#include "migrate/reconcile/source_reader.h"
#include "proxy/link/feed.h"

namespace keyferry::migrate {

class LargeKeyReader {
 public:
  // What the replay's thread has to do every few dozen milliseconds, apart from replaying.
  using Chores = std::function<Status()>;

  enum class Paging { kRead, kWrittenTo, kWrongKind };

  // Without a feed there are no snapshots.
  LargeKeyReader(ShardState& shard, StreamApplier& stream, SourceReader& source, link::Feed* feed,
                 Chores chores)
      : shard_(shard), stream_(stream), source_(source), feed_(feed), chores_(std::move(chores)) {}

  // Visits all the keys or none.
  Result<Paging> InPages(const KeyList& list, const SourceReader::Visit& visit);

  [[nodiscard]] bool has_snapshots() const { return feed_ != nullptr && feed_->has_snapshots(); }
  struct Wanted {
    // Is asked once the replay stands at the snapshot's offset.
    std::function<std::vector<KeyList>()> keys;
    std::function<bool()> still = [] { return true; };
  };
  // Visits all the keys at that one offset, some at a time. False if they are no longer wanted.
  Result<bool> FromSnapshot(const Wanted& wanted, const SourceReader::Visit& visit);

 private:
  Status Extract(io::ByteSource& rdb, const std::vector<KeyList>& lists,
                 const std::function<Status()>& meanwhile, const SourceReader::Visit& visit);
  // Replays up to `limit`, and does the chores if they are due.
  Status KeepUp(std::optional<StreamPoint> limit);
  void Await(std::string what);

  ShardState& shard_;
  StreamApplier& stream_;
  SourceReader& source_;
  link::Feed* feed_;
  Chores chores_;
  SteadyTime next_chores_;
  net::Backoff slacks_{Millis(20), Millis(400)};
  Millis slack_ = slacks_.Next();
};

}  // namespace keyferry::migrate

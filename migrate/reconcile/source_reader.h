// Asks a shard's source how things stand now, and replays up to the offset at which that was true.
// The replay stands still while the source is read, since both happen on its thread.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "core/keys/key_reader.h"
#include "migrate/apply/stream_applier.h"

namespace keyferry::migrate {

// Keys as the source had them at the offset where the replay stands.
struct KeysAtOffset {
  KeyList list;
  std::vector<KeyState> states;
  // A key that is missing may have expired only by the clock of the replica that was asked.
  bool from_replica = false;
};

class SourceReader {
 public:
  using Visit = std::function<Status(KeysAtOffset&)>;

  struct Reading {
    KeyReader::Parts parts;
    bool large = false;     // It may take minutes.
    bool together = false;  // All the keys are read at one offset.
  };

  // The server that the link follows, and how to tell its offset.
  struct Source {
    std::function<std::optional<config::Address>()> address;
    OffsetProber& prober;
  };

  SourceReader(ShardState& shard, RedisClient& target, StreamApplier& stream, Source source)
      : shard_(shard), target_(target), stream_(stream), link_(std::move(source)) {}

  net::Loop& loop() { return target_.loop(); }
  // To the server that the link follows; valid until the next call of any kind.
  Result<RedisClient*> Connection();
  // Calls `visit` at each offset, with the keys that were read there.
  Status AtOffsets(const KeyList& list, Reading reading, const Visit& visit);
  // Whether the last AtOffsets left out a key because its slot is on the move.
  [[nodiscard]] bool met_moving_slot() const { return met_moving_slot_; }

  // By database. The replay is left at the offset where that was so.
  Result<std::map<Db, uint64_t>> CountKeys();
  // Those among them that are the bookkeeping of a migration into the source.
  Result<std::map<Db, uint64_t>> CountBookkeeping(const std::map<Db, uint64_t>& counts);
  // False if it cannot be asked.
  bool IsAtLeast(resp::Version version);
  // For masters of the target that are new, or have lost them. The function commands that are still
  // to be replayed can all be repeated.
  Status CopyFunctions();
  // Reading a key that has expired makes the source delete it.
  Status TouchExpired(const KeyList& list);

 private:
  ShardState& shard_;
  RedisClient& target_;
  StreamApplier& stream_;
  Source link_;
  std::unique_ptr<RedisClient> source_;
  std::string source_address_;
  bool met_moving_slot_ = false;
};

}  // namespace keyferry::migrate

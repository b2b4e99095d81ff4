// What a feed is given, and what it tells.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "config/options.h"
#include "core/net/loop.h"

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
  std::function<Result<std::shared_ptr<void>>(net::Loop&, Millis timeout)> snapshot_turn;
  // As aof::StoreOptions::on_loss. May be empty.
  std::function<Status(const std::string& path)> on_loss;
};

// The source came back with a new history and under half of the keys that we hold.
struct SourceReset {
  uint64_t held_keys = 0;
  uint64_t source_keys = 0;  // When it was found so.
};

struct FeedStatus {
  enum class Phase { kConnecting, kSnapshot, kStreaming, kFailed };

  Phase phase = Phase::kConnecting;
  std::string source;
  std::string product;                  // Such as "Redis 7.0.15"; empty if unknown.
  std::string protocol;                 // "psync", "sync" or "scan"; empty at first.
  Status obstacle;                      // What is in the way now, a silent source included.
  std::optional<Offset> source_offset;  // Nothing while the source is out of reach.
  // Add to an offset of the AOF, or to source_offset, for the source's own figure. Not zero only
  // over SYNC from a source whose snapshot does not give its offset.
  int64_t offset_shift = 0;
  std::optional<Millis> clock_skew;  // The source's clock less ours.
  uint64_t full_syncs = 0;           // Over the life of the folder.
  bool rewriting = false;
  // While it is held off, the phase is kConnecting and the obstacle says what to do.
  std::optional<SourceReset> reset;
};

// What is published here is a marker of ours, and none of the application's.
inline constexpr std::string_view kMarkerChannel = "__keyferry__";

struct Marker {
  std::string token;
  Offset end;  // Of the PUBLISH, or of the transaction round it.
};

}  // namespace keyferry::link

// A value's content, free of its encoding.
#pragma once

#include <compare>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::rdb {

struct StreamId {
  uint64_t ms = 0;
  uint64_t sequence = 0;
  auto operator<=>(const StreamId&) const = default;
};

// Before Redis 7.0 the last two are not kept, and are given as 7.0 assumes them.
struct StreamState {
  uint64_t length = 0;
  StreamId last_id;
  StreamId max_deleted_id;
  uint64_t entries_added = 0;
};

struct StreamGroup {
  std::string_view name;
  StreamId last_delivered_id;
  std::optional<uint64_t> entries_read;
};

struct PendingEntry {
  StreamId id;
  WallTime delivered;
  uint64_t deliveries = 0;
};

struct RememberedMessage {
  std::string_view producer;
  std::string_view name;
  StreamId id;
};

struct VectorShape {
  uint64_t dimensions = 0;
  uint64_t settings = 0;        // The quantisation, and the links to a node.
  std::string_view projection;  // The matrix of REDUCE, if any.
};

struct Vector {
  std::string_view name;
  std::string_view attributes;
  std::string_view components;  // Normalised and quantised.
  uint64_t scale = 0;           // The bits of its norm and its range.
};

// Views are valid during the call. An error ends the decoding and is passed on as it is.
class Visitor {
 public:
  virtual ~Visitor() = default;

  // A string's size, then its content in pieces of at most 256 KiB.
  virtual Status OnStringSize(uint64_t /*size*/) { return {}; }
  virtual Status OnStringPiece(std::string_view /*piece*/) { return {}; }
  // Of a list, in order, or of a set.
  virtual Status OnElement(std::string_view /*element*/) { return {}; }
  virtual Status OnScored(std::string_view /*member*/, double /*score*/) { return {}; }
  virtual Status OnField(std::string_view /*field*/, std::string_view /*value*/,
                         std::optional<Deadline> /*deadline*/) {
    return {};
  }

  // An array is where ARINSERT would write next, then its elements in order.
  virtual Status OnNextIndex(uint64_t /*index*/) { return {}; }
  virtual Status OnIndexed(uint64_t /*index*/, std::string_view /*element*/) { return {}; }

  // A vector set is its shape, then its elements in any order. Its graph is left out.
  virtual Status OnVectorShape(const VectorShape& /*shape*/) { return {}; }
  virtual Status OnVector(const Vector& /*vector*/) { return {}; }

  // A stream is its entries in order, its state, then each group followed by its consumers, each
  // followed by its pending entries. In `pairs`, fields and values alternate.
  virtual Status OnEntry(StreamId /*id*/, std::span<const std::string_view> /*pairs*/) {
    return {};
  }
  virtual Status OnStreamState(const StreamState& /*state*/) { return {}; }
  virtual Status OnGroup(const StreamGroup& /*group*/) { return {}; }
  virtual Status OnConsumer(std::string_view /*name*/) { return {}; }
  virtual Status OnPending(const PendingEntry& /*pending*/) { return {}; }
  // After a group's consumers: what XNACK has left pending with none, in the order of redelivery.
  virtual Status OnReleased(const PendingEntry& /*pending*/) { return {}; }
  // From Redis 8.6, after the groups: the limits of XCFGSET, and the messages that XADD IDMP would
  // not add again.
  virtual Status OnIdempotency(uint64_t /*seconds*/, uint64_t /*most_per_producer*/) { return {}; }
  virtual Status OnRemembered(const RememberedMessage& /*message*/) { return {}; }

  // An id that is pending or remembered although its entry is gone: once each, in order among the
  // entries. Finding them costs a further pass, so they come only if wanted.
  [[nodiscard]] virtual bool wants_lost_entries() const { return false; }
  virtual Status OnLostEntry(StreamId /*id*/) { return {}; }
};

// A score as servers write it; nothing if it is no number.
std::optional<double> ParseScore(std::string_view text);

}  // namespace keyferry::rdb
